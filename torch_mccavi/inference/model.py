"""The container that every trainer takes."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from torch_mccavi.errors import ModelError
from torch_mccavi.factors import Factor, Statistics
from torch_mccavi.inference.density.log_joint import LogJoint
from torch_mccavi.inference.linear_response import variance_ratios
from torch_mccavi.inference.stopping import StoppingRule


@contextmanager
def errors_named_for(factor: str) -> Iterator[None]:
    """Turn what a faulty factor raises into a ModelError that names it."""
    try:
        yield
    except torch.OutOfMemoryError:
        raise
    except KeyError as error:
        raise ModelError(f"Factor '{factor}' reads {error}, which no factor has published yet") from error
    except (ValueError, RuntimeError, IndexError) as error:
        if "can't allocate memory" in str(error):  # The CPU's allocator has no error type of its own.
            raise
        raise ModelError(f"Factor '{factor}': {error}") from error


class Model(nn.Module):
    """Named factors, which any of the trainers can fit.

    Args:
        factors: The factors by name. They are updated in this order.
        batch_shape: Declares independent problems along the leading dimensions of the statistics.
            Each gets its own verdict on convergence.
        log_joint: Needed only by BBVI, NUTS and the ELBO.

    Attributes:
        factors: The factors, as an `nn.ModuleDict`.
        log_joint: As given. It may also be set later.

    Raises:
        ModelError: If one of `factors` is not a `Factor`.
    """

    monte_carlo_size = 10
    """The N that MC-CAVI uses unless it is given a schedule."""
    stopping = StoppingRule()
    """The rule that MC-CAVI uses unless it is given another."""

    def __init__(
        self,
        factors: Mapping[str, Factor],
        *,
        batch_shape: Sequence[int] = (),
        log_joint: LogJoint | None = None,
    ) -> None:
        super().__init__()
        for name, factor in factors.items():
            if not isinstance(factor, Factor):
                raise ModelError(f"Factor '{name}' is a {type(factor).__name__}, not a Factor")
        self.factors = nn.ModuleDict(factors)
        self.batch_shape = torch.Size(batch_shape)
        self.log_joint = log_joint

    def named_factors(self) -> list[tuple[str, Factor]]:
        return [(name, factor) for name, factor in self.factors.items() if isinstance(factor, Factor)]

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of all the factors' variables."""
        return tuple(variable for _, factor in self.named_factors() for variable in factor.variables)

    def prepare(self, generator: torch.Generator) -> None:
        """Called once before the first iteration, for a model that searches for its start."""

    def adopt_layout(self, state: Statistics) -> None:
        """Called before a checkpoint is loaded, for a model that chooses its own factors."""

    def use_chains(self) -> None:
        """Called before MCMC, for a model whose factors depend on the method."""

    def log_joint_of(self, draws: Statistics) -> LogJoint | None:
        """The log joint under which `draws` were made."""
        return self.log_joint

    def derived(self, draws: Statistics) -> Statistics:
        """Further quantities to report, as functions of draws of the variables."""
        return {} if self.log_joint is None else self.log_joint.derived(draws)

    def sample(self, expected: Statistics, count: int, generator: torch.Generator) -> dict[str, Tensor]:
        """Draws from the fitted mean-field family."""
        draws: dict[str, Tensor] = {}
        for name, factor in self.named_factors():
            with errors_named_for(name):
                own = factor.sample(expected, count, generator)
            # Shuffled, so that the slow drift of one chain is not paired with that of another.
            order = torch.randperm(count, generator=generator, device=generator.device)
            draws.update({variable: value[order] for variable, value in own.items()})
        return draws

    def linear_response(
        self, expected: Statistics, draws: Statistics, generator: torch.Generator
    ) -> Statistics:
        """For each variable, its linear-response variance over its mean-field variance."""
        return variance_ratios(self.named_factors(), expected, draws, generator)

    def elbo(self, expected: Statistics, draws: Statistics, generator: torch.Generator) -> float | None:
        """None without a log joint, or if some factor's entropy cannot be computed."""
        log_joint = self.log_joint_of(draws)
        if log_joint is None or any(name not in draws for name in log_joint.variables):
            return None
        total = float(log_joint.total({}, draws).mean())
        for _, factor in self.named_factors():
            if (entropy := factor.entropy(expected, draws, generator)) is None:
                return None
            total += float(entropy)
        return total
