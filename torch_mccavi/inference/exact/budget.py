"""How much work the continuation may do."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass
class Budget:
    """In nominal seconds, which are counted from the operations, so that a seed fixes the result."""

    limit: float
    interrupted: Callable[[], bool] = bool
    spent: float = 0.0

    def has_used(self, share: float) -> bool:
        return self.spent >= share * self.limit or self.interrupted()
