"""Schedules for the Monte Carlo size N. Any function of the iteration, counted from 0, will do."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch_mccavi.inference.arguments import require_at_least

Schedule = Callable[[int], int]


@dataclass(frozen=True)
class ConstantSchedule:
    size: int

    def __post_init__(self) -> None:
        require_at_least(1, size=self.size)

    def __call__(self, iteration: int) -> int:
        return self.size


@dataclass(frozen=True)
class ABCSchedule:
    """The paper's A-B-C: `burn_in_size` for the first `burn_in` iterations, then `size`."""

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
    """`start` times `rate` to the power of the iteration, up to `limit`."""

    start: int
    rate: float = 1.05
    limit: int = 1000

    def __post_init__(self) -> None:
        require_at_least(1, start=self.start, rate=self.rate)
        require_at_least(self.start, limit=self.limit)

    def __call__(self, iteration: int) -> int:
        growth = min(iteration * math.log(self.rate), math.log(self.limit))
        return min(self.limit, round(self.start * math.exp(growth)))
