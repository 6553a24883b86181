"""The average of the statistics after burn-in."""

from dataclasses import dataclass, field

from torch import Tensor

from torch_mccavi.factors import Statistics


@dataclass
class RunningAverage:
    values: dict[str, Tensor] = field(default_factory=dict)
    weight: int = 0

    def add(self, statistics: Statistics, weight: int) -> None:
        self.weight += weight
        for name, value in statistics.items():
            if name in self.values:
                average = self.values[name]
                average.lerp_(value.to(average.dtype), weight / self.weight)
            else:
                self.values[name] = value.clone() if value.is_floating_point() else value.double()
