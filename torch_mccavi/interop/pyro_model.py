"""Any Pyro model, as a model for this package's trainers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pyro import poutine
from pyro.infer import Predictive
from torch import Tensor

from torch_mccavi.errors import ModelError
from torch_mccavi.factors import Factor
from torch_mccavi.inference import Result
from torch_mccavi.inference.automatic.model import AutomaticModel
from torch_mccavi.inference.density.structure import Structure
from torch_mccavi.interop.pyro_log_joint import PyroLogJoint
from torch_mccavi.kernels import Kernel


class PyroModel(AutomaticModel):
    """A Pyro model, ready for any trainer. `pyro.deterministic` sites are reported too.

    Args:
        model: The Pyro program. It is called as `model(*args, **kwargs)`.
        args: Its positional arguments, as a tuple.
        kwargs: Its keyword arguments.
        initial: Starting values for any of the latent sites.
        blocks: Lists of sites that share a factor. Any other site gets its own, unless its support ties
            it to one. If None, strongly dependent small blocks are joined as well.
        factors: Hand-written factors, which take over their variables.
        kernels: For a site, the kernel of its block. It works in unconstrained space.
        particles: Chains of each block; by default 96, and fewer for more data.
        partners: How many of the other blocks' particles each chain averages over; by default 4 to 32.

    Attributes:
        blocks (list[list[str]]): The sites of each factor.

    Raises:
        ModelError: If the model cannot be fitted as written, or an option names an unknown site.

    Examples:
        >>> import pyro, pyro.distributions as dist, torch
        >>> def model(y):
        ...     rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        ...     with pyro.plate("days", len(y)):
        ...         pyro.sample("y", dist.Poisson(rate), obs=y)
        >>> PyroModel(model, (torch.tensor([3.0, 1.0, 4.0]),)).blocks
        [['rate']]
    """

    log_joint: PyroLogJoint

    def __init__(
        self,
        model: Callable[..., Any],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        *,
        initial: Mapping[str, Tensor | float] | None = None,
        blocks: Sequence[Sequence[str]] | None = None,
        factors: Sequence[Factor] = (),
        kernels: Mapping[str, Kernel] | None = None,
        particles: int | None = None,
        partners: int | None = None,
    ) -> None:
        if not isinstance(args, tuple | list):
            raise ModelError(f"`args` must be a tuple of the model's arguments, not a {type(args).__name__}")
        call = model, args, kwargs or {}, initial or {}
        log_joint = PyroLogJoint(*call, held=())
        if unlearnable := _unlearnable(log_joint):
            log_joint = PyroLogJoint(*call, held=unlearnable)
        super().__init__(
            log_joint, blocks=blocks, factors=factors, kernels=kernels, particles=particles, partners=partners
        )
        if self.learned:  # NUTS and BBVI read this one, and have no way to learn a parameter.
            self.log_joint = PyroLogJoint(*call, held=None)

    def predictive(self, result: Result, *, draws: int = 500, **options: Any) -> Predictive:
        """The posterior predictive distribution.

        Args:
            result: A fit of this model.
            draws: How many draws of the latent sites to use.
            **options: Passed on to `Predictive`.

        Returns:
            Pyro's `Predictive`. Call it with the model's arguments.
        """
        variables = self.structure.log_joint.variables
        latent = {
            name: x.to(variables[name].dtype) for name, x in result.draws(draws).items() if name in variables
        }
        program: Callable[..., Any] = self.log_joint.program
        if learned := {name: latent.pop(name)[0] for name in self.learned if name in latent}:
            program = poutine.substitute(program, data=learned)
        return Predictive(program, posterior_samples=latent, **options)


def _unlearnable(log_joint: PyroLogJoint) -> list[str]:
    """Parameters that no term reads, as `pyro.module` registers them, or that a support depends on."""
    learned = [name for name, variable in log_joint.variables.items() if variable.learned]
    if not learned:
        return []
    structure = Structure(log_joint)
    return [
        name for name in learned if not structure.terms[name] or any(name in tie for tie in structure.ties)
    ]
