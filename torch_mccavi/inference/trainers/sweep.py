"""One pass over a model's factors, and the checks that name a faulty one."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_mccavi.errors import ModelError
from torch_mccavi.factors import Factor, Statistics, Step
from torch_mccavi.inference.model import Model, errors_named_for

_MAX_TRACED_ELEMENTS = 1000


def initial_statistics(model: Model) -> dict[str, Tensor]:
    if not model.named_factors():
        raise ModelError("The model has no factors")
    statistics: dict[str, Tensor] = {}
    for name, factor in model.named_factors():
        with errors_named_for(name):
            own = factor.initial_statistics()
            if taken := sorted(own.keys() & statistics.keys()):
                raise ModelError(f"it publishes '{taken[0]}', which another factor publishes too")
        statistics.update(own)
    return statistics


def choose_traced(model: Model, statistics: Statistics, wanted: Sequence[str] | None) -> list[str]:
    """`wanted`, or else the model's variables, leaving out large ones unless there are no others."""
    if wanted is not None:
        if unknown := [name for name in wanted if name not in statistics]:
            raise ModelError(
                f"No factor publishes '{unknown[0]}'; the statistics are {', '.join(statistics)}"
            )
        return list(wanted)
    names = [name for name in model.variables if name in statistics] or list(statistics)
    limit = _MAX_TRACED_ELEMENTS * model.batch_shape.numel()
    return [name for name in names if statistics[name].numel() <= limit] or [
        min(names, key=lambda name: statistics[name].numel())
    ]


class Sweeper:
    """Calls the factors. If `checked`, it notes enough to tell later who first gave NaN."""

    def __init__(self, model: Model, *, checked: bool) -> None:
        self.model = model
        self.checked = checked
        self._sums: list[tuple[str, str, int, Tensor]] = []

    @property
    def factors(self) -> list[tuple[str, Factor]]:
        return self.model.named_factors()

    def visit(
        self, name: str, factor: Factor, statistics: Statistics, step: Step, *, draw: bool = False
    ) -> Statistics:
        """Update one factor, or draw from it, and return what it publishes."""
        first = step.iteration == 0
        with errors_named_for(name):
            if first and self.checked:
                factor.check(statistics)
            own = factor.draw(statistics, step) if draw else factor.update(statistics, step)
            if first:
                _check_shapes(own, statistics)
        if self.checked:
            self._sums.extend((name, key, step.iteration, value.sum()) for key, value in own.items())
            if first:
                self._check_sums({**statistics, **own})
        return own

    def check(self, statistics: Statistics) -> None:
        """Raise if a factor has failed. This waits for the device."""
        self._check_sums(statistics)
        for name, factor in self.factors:
            with errors_named_for(name):
                factor.check(statistics)

    def _check_sums(self, statistics: Statistics) -> None:
        sums, self._sums = self._sums, []
        if not sums:
            return
        finite = torch.stack([total for *_, total in sums]).isfinite().tolist()
        if all(finite) or (
            self.model.batch_shape and finite_problems(statistics, self.model.batch_shape).any()
        ):
            return  # In a batch, one failed problem must not cost the others their results.
        name, key, iteration, _ = sums[finite.index(False)]
        raise ModelError(f"Factor '{name}' gave NaN or infinity for '{key}' in iteration {iteration + 1}")


def finite_problems(statistics: Statistics, batch_shape: torch.Size) -> Tensor:
    """Which problems of a batch have only finite statistics."""
    return torch.stack(
        [
            value.reshape(*batch_shape, -1).sum(-1).isfinite()
            if value.shape[: len(batch_shape)] == batch_shape and value.numel()
            else value.sum().isfinite().expand(batch_shape)
            for value in statistics.values()
        ]
    ).all(0)


def _check_shapes(own: Statistics, before: Statistics) -> None:
    for key, value in own.items():
        if not isinstance(value, Tensor):
            raise ModelError(f"'{key}' is a {type(value).__name__}, not a tensor")
        if key in before and value.shape != before[key].shape:
            raise ModelError(
                f"'{key}' has shape {tuple(value.shape)} after an update, "
                f"but started as {tuple(before[key].shape)}"
            )
