"""How much work the check on the exact joint may do."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.tracing.compiled import Compiled
from torch_mccavi.inference.tracing.cost import SECONDS_A_CALL

Watcher = Callable[[float], bool]
"""Is told the share of the budget that is spent, and says whether to stop."""

SHORT_SECONDS, LONG_SECONDS = 13.0, 24.0  # At an effort of 1, the budget grows with the model between these.
BRIEF_SECONDS = 3.0  # For a task outside the budget.
EARLY_SHARE = 0.35  # Of the budget: for a warm-up, or for more precision than is required.
TUNING_SHARE = 0.6  # Learning, searching and tuning end here, and leave the rest for draws.
_SLOWEST = 3.0  # CPU seconds for each nominal one, beyond which the clock ends the check.
_WATCHED_EVERY = 0.02


@dataclass
class Budget:
    """In nominal seconds, which are counted from the operations, so that a seed fixes the result."""

    limit: float
    watcher: Watcher | None = None
    spent: float = 0.0

    def __post_init__(self) -> None:
        self._began, self._due, self._stopped = time.process_time(), 0.0, False

    def call(self, function: Compiled, inputs: Statistics) -> Statistics:
        found = function(inputs)
        self.spent += function.seconds + function.recording_seconds + SECONDS_A_CALL
        return found

    def has_used(self, share: float) -> bool:
        if self.watcher and self.spent >= self._due and not self._stopped:
            self._due, self._stopped = self.spent + _WATCHED_EVERY, self.watcher(self.spent / self.limit)
        by_clock = (time.process_time() - self._began) / _SLOWEST
        return self._stopped or max(self.spent, by_clock) >= share * self.limit
