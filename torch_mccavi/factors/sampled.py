"""Factors known only up to a constant, and represented by persistent Markov chains."""

import math
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor, nn

from torch_mccavi.errors import ModelError
from torch_mccavi.factors.base import Factor, Statistics, Step, as_float_tensor, first_two_powers
from torch_mccavi.factors.entropy import estimate_entropy
from torch_mccavi.kernels import AdaptiveMetropolis, ChainState, Kernel, Target

_SETTLING_STEPS = 5
_TOLERATED_NAN_SHARE = 1e-3  # Rarer than this, a NaN is overflow at an extreme proposal.


class SampledFactor(Factor):
    """A factor known up to a constant, and represented by Markov chains. Subclasses define `log_density`.

    The chains carry on from one iteration to the next. The other factors read only averages of
    `statistics(state)`, so memory does not grow with the Monte Carlo size. A subclass with a
    sampler of its own overrides `update` and may leave `initial` out.

    Args:
        initial: Each variable's start, inside the support. Plain numbers become float64.
        chains: How many chains run together.
        kernel: What moves them; by default `AdaptiveMetropolis`.

    Raises:
        ModelError: If `chains` is below 1.

    Examples:
        >>> class Mean(SampledFactor):
        ...     def log_density(self, state, expected):
        ...         mean = state["mean"]
        ...         return torch.where(mean > 0, -expected["precision"] * mean**2 / 2, -torch.inf)
        >>> Mean({"mean": 0.5}, chains=32).state["mean"].shape
        torch.Size([32])
    """

    nan_share: Tensor
    acceptance: Tensor
    """The kernel's mean acceptance rate in the latest iteration."""

    def __init__(
        self,
        initial: Mapping[str, Tensor | float] | None = None,
        *,
        chains: int = 1,
        kernel: Kernel | None = None,
    ) -> None:
        super().__init__()
        if chains < 1:
            raise ModelError(f"{type(self).__name__} needs at least one chain, not {chains}")
        self.variables = tuple(initial or ())
        self.kernel = AdaptiveMetropolis() if kernel is None else kernel
        self.chain = nn.Module()
        self.register_buffer("nan_share", None)
        self.register_buffer("acceptance", None)
        starts = {name: as_float_tensor(value) for name, value in (initial or {}).items()}
        self._keys = {name: f"at_{name.replace('.', '/')}" for name in starts}
        for name, start in starts.items():
            self.chain.register_buffer(self._keys[name], start.expand(chains, *start.shape).clone())

    @property
    def state(self) -> dict[str, Tensor]:
        """Where the chains are now; each tensor has the chains as its first dimension."""
        return {name: getattr(self.chain, key) for name, key in self._keys.items()}

    @property
    def has_log_density(self) -> bool:
        return bool(self._keys) and type(self).log_density is not SampledFactor.log_density

    def set_state(self, values: Statistics) -> None:
        for name, key in self._keys.items():
            setattr(self.chain, key, values[name])

    def log_density(self, state: Statistics, expected: Statistics) -> Tensor:
        """The log joint averaged over the other blocks, up to a constant; -inf outside the support.

        Args:
            state: This block's variables, chains first.
            expected: The other factors' statistics.

        Returns:
            A tensor of shape (chains,), or (chains, *units) if the block splits into independent units
                along the leading dimensions of its variables.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define log_density()")

    def statistics(self, state: Statistics) -> Statistics:
        """What the other factors need the expectation of, for each chain in `state`.

        By default these are each variable and its square, `NAME_squared`.
        """
        return first_two_powers(state)

    def initial_statistics(self) -> Statistics:
        if not self._keys:
            return {}
        return {name: value.mean(0) for name, value in self.statistics(self.state).items()}

    def transitions(self, expected: Statistics, step: Step) -> Iterator[Statistics]:
        """Advance the chains `step.size` times, yielding each state."""
        target = Target(lambda values: self.log_density(values, expected), expected)
        state = ChainState(self.state)
        acceptance = nan_share = next(iter(state.values.values())).new_zeros(())
        for _ in range(step.size):
            state, info = self.kernel(state, target, step.generator, adapt=step.burn_in)
            acceptance, nan_share = acceptance + info.acceptance, nan_share + info.nan_share
            yield state.values
        self.set_state(state.values)
        self.acceptance = acceptance / step.size
        if step.burn_in:  # The kernel is not yet tuned, so proposals may overflow.
            nan_share = torch.zeros_like(nan_share)
        self.nan_share = 0.1 * nan_share / step.size + (
            0.0 if self.nan_share is None else 0.9 * self.nan_share
        )

    def update(self, expected: Statistics, step: Step) -> Statistics:
        totals: dict[str, Tensor] = {}
        for state in self.transitions(expected, step):
            for name, value in self.statistics(state).items():
                totals[name] = totals[name] + value if name in totals else value
        return {name: total.mean(0) / step.size for name, total in totals.items()}

    def draw(self, current: Statistics, step: Step) -> Statistics:
        if step.chains is None:  # The average over one transition of one chain is the draw itself.
            return self.update(current, step._replace(size=1))
        *_, state = self.transitions(current, step)
        return self.statistics(state)

    def start_chains(self, count: int) -> None:
        self.set_state(
            {
                name: value[torch.arange(count, device=value.device) % len(value)]
                for name, value in self.state.items()
            }
        )

    def check(self, expected: Statistics) -> None:
        if self.nan_share is not None and self.nan_share > _TOLERATED_NAN_SHARE:
            raise ModelError("its log-density is NaN near its draws; return -inf where a value is impossible")
        if not self.has_log_density:
            return
        state = self.state
        log_density = torch.as_tensor(self.log_density(state, expected))
        for name, value in state.items():
            if log_density.dim() == 0 or value.shape[: log_density.dim()] != log_density.shape:
                raise ModelError(
                    f"its log-density has shape {tuple(log_density.shape)}, but must give one value a "
                    f"chain, or one a chain and unit: the leading dimensions of '{name}', of shape "
                    f"{tuple(value.shape)}"
                )
        if log_density.isnan().any() or log_density.isposinf().any():
            raise ModelError(f"its log-density is NaN or +inf at the current value of {', '.join(state)}")
        if log_density.isneginf().any():
            raise ModelError(
                f"the start of {', '.join(state)} is outside the support: the log-density is -inf"
            )

    def sample(self, expected: Statistics, count: int, generator: torch.Generator) -> Statistics:
        if not self._keys:
            return super().sample(expected, count, generator)
        saved = self.state, self.acceptance, self.nan_share
        steps = math.ceil(count / len(saved[0][self.variables[0]]))
        states = list(self.transitions(expected, Step(_SETTLING_STEPS + steps, generator, burn_in=False)))
        self.set_state(saved[0])
        self.acceptance, self.nan_share = saved[1:]
        return {name: torch.cat([state[name] for state in states])[-count:] for name in self._keys}

    def entropy(self, expected: Statistics, draws: Statistics, generator: torch.Generator) -> Tensor | None:
        if not self.has_log_density:
            return None
        own = {name: draws[name] for name in self._keys}
        return estimate_entropy(lambda values: self.log_density(values, expected), own, generator)
