"""Schedules for the Monte Carlo size N. Any function of the iteration, counted from 0, will do."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch_mccavi.inference.arguments import require_at_least

Schedule = Callable[[int], int]


@dataclass(frozen=True)
class ConstantSchedule:
    """The same Monte Carlo size at every iteration.

    Args:
        size: The Monte Carlo size N.

    Raises:
        InputError: If it is below 1.
    """

    size: int

    def __post_init__(self) -> None:
        require_at_least(1, size=self.size)

    def __call__(self, iteration: int) -> int:
        return self.size


@dataclass(frozen=True)
class ABCSchedule:
    """The paper's A-B-C schedule: a small Monte Carlo size during burn-in, and a larger one after it.

    Args:
        burn_in_size: A, the size during burn-in.
        burn_in: B, the iterations of burn-in. The trainer takes it as its own default.
        size: C, the size afterwards.

    Raises:
        InputError: If a size is below 1, or `burn_in` is negative.

    Examples:
        >>> schedule = ABCSchedule(10, 2, 1000)
        >>> [schedule(iteration) for iteration in range(4)]
        [10, 10, 1000, 1000]
    """

    burn_in_size: int
    burn_in: int
    size: int

    def __post_init__(self) -> None:
        require_at_least(1, burn_in_size=self.burn_in_size, size=self.size)
        require_at_least(0, burn_in=self.burn_in)

    def __call__(self, iteration: int) -> int:
        return self.burn_in_size if iteration < self.burn_in else self.size


@dataclass(frozen=True)
class GrowingSchedule:
    """A Monte Carlo size that grows geometrically.

    Args:
        start: The size at the first iteration.
        rate: The factor from one iteration to the next.
        limit: The largest size.

    Raises:
        InputError: If `start` or `rate` is below 1, or `limit` is below `start`.
    """

    start: int
    rate: float = 1.05
    limit: int = 1000

    def __post_init__(self) -> None:
        require_at_least(1, start=self.start, rate=self.rate)
        require_at_least(self.start, limit=self.limit)

    def __call__(self, iteration: int) -> int:
        growth = min(iteration * math.log(self.rate), math.log(self.limit))
        return min(self.limit, round(self.start * math.exp(growth)))
