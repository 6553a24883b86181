"""How much work the check on the exact joint may do."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

Watcher = Callable[[float], bool]
"""Is told the share of the budget that is spent, and says whether to stop."""

_WATCHED_EVERY = 0.02


@dataclass
class Budget:
    """In nominal seconds, which are counted from the operations, so that a seed fixes the result."""

    limit: float
    watcher: Watcher | None = None
    spent: float = 0.0
    cpu_seconds: float = math.inf
    """A limit by the clock, for a machine or a model that is far slower than the count assumes."""

    def __post_init__(self) -> None:
        self._began, self._due, self._stopped = time.process_time(), 0.0, False

    def has_used(self, share: float) -> bool:
        if self.watcher and self.spent >= self._due and not self._stopped:
            self._due, self._stopped = self.spent + _WATCHED_EVERY, self.watcher(self.spent / self.limit)
        late = time.process_time() - self._began >= share * self.cpu_seconds
        return self._stopped or late or self.spent >= share * self.limit
