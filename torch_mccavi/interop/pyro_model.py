"""Any Pyro model, as a model for this package's trainers."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import pyro
import torch
from pyro.distributions import MaskedDistribution
from pyro.distributions.util import scale_and_mask
from pyro.infer import Predictive
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to
from torch.distributions.constraints import Constraint

from torch_mccavi.distributions.sampling import seeded
from torch_mccavi.errors import ModelError
from torch_mccavi.factors import Factor, Statistics
from torch_mccavi.inference import Result
from torch_mccavi.inference.automatic.model import AutomaticModel
from torch_mccavi.inference.density.log_joint import (
    LogJoint,
    Supplier,
    Variable,
    support_limits,
    unconstrain_value,
)
from torch_mccavi.kernels import Kernel

_START_ATTEMPTS = 100


class _Sites(Messenger):
    """Gives each latent site its value, and collects the wanted terms and the deterministic sites."""

    def __init__(self, value_at: Callable[[Any], Tensor], wanted: Collection[str] | None) -> None:
        super().__init__()
        self.value_at, self.wanted = value_at, wanted
        self.terms: dict[str, Tensor] = {}
        self.derived: dict[str, Tensor] = {}
        self._seen: set[str] = set()

    def _pyro_sample(self, site: Any) -> None:
        name = site["name"]
        if site_is_subsample(site):
            if site["fn"].subsample_size not in (None, site["fn"].size) and site["value"] is None:
                raise ModelError(f"Plate '{name}' draws a subsample, but these methods need all the data")
            return
        if name in self._seen:
            raise ModelError(f"The model has two sites named '{name}'")
        self._seen.add(name)
        if site["infer"].get("_deterministic"):
            self.derived[name] = site["value"]
            return
        if site["is_observed"] and not isinstance(site["value"], Tensor):
            raise ModelError(
                f"Site '{name}' observes a {type(site['value']).__name__}; convert it with torch.as_tensor"
            )
        try:
            if site["value"] is None:
                site["value"] = self.value_at(site)
            if self.wanted is None or name in self.wanted:
                self.terms[name] = _log_prob(site)
        except (ModelError, torch.linalg.LinAlgError):
            raise
        except (RuntimeError, ValueError) as error:
            raise ModelError(f"Site '{name}': {error}") from error


def _support(distribution: Any) -> Constraint:
    while isinstance(distribution, torch.distributions.MixtureSameFamily):
        distribution = distribution.component_distribution
    return distribution.support


def _log_prob(site: Any) -> Tensor:
    distribution, value = site["fn"], site["value"]
    log_prob = distribution.log_prob(value, *site["args"], **site["kwargs"])
    # With validation off, most densities give a finite number outside their support.
    checked = site["is_observed"] and not isinstance(distribution, MaskedDistribution)
    if checked and (limits := support_limits(distribution.support)):
        outside = (value < limits[0]) | (value > limits[1])
        for _ in distribution.event_shape:
            outside = outside.any(-1)
        log_prob = torch.where(outside, -math.inf, log_prob)
    return scale_and_mask(log_prob, site["scale"], site["mask"])


class PyroLogJoint(LogJoint):
    """A term for each site. Supports are read as the model runs, so they may depend on other sites."""

    def __init__(
        self,
        model: Callable[..., Any],
        args: Sequence[Any],
        kwargs: Mapping[str, Any],
        initial: Mapping[str, Any],
    ) -> None:
        self.program, self._args, self._kwargs = model, tuple(args), dict(kwargs)
        self._initial = dict(initial)

    def _trace(self, value_at: Callable[[Any], Tensor], wanted: Collection[str] | None) -> _Sites:
        with pyro.validation_enabled(False), _Sites(value_at, wanted) as sites:
            self.program(*self._args, **self._kwargs)
        return sites

    def _run(self, supply: Supplier, wanted: Collection[str] | None) -> tuple[Statistics, Statistics]:
        sites = self._trace(lambda site: supply(site["name"], lambda: _support(site["fn"])), wanted)
        return sites.terms, sites.derived

    def _find_variables(self) -> dict[str, Variable]:
        """Start at the centre of each support, or failing that at random, in float64 if the model allows."""
        device = next(
            (x.device for x in (*self._args, *self._kwargs.values()) if isinstance(x, Tensor)), None
        )
        with torch.no_grad(), seeded(0, device or torch.device("cpu")):
            try:
                self._fault(variables := self._attempt(0, double=True))
                double = True
            except ModelError:
                variables, double = self._attempt(0, double=False), False
            if not variables:
                raise ModelError("The model has no latent variables")
            if unknown := [name for name in self._initial if name not in variables]:
                raise ModelError(
                    f"`initial` names '{unknown[0]}', but the latent variables are {', '.join(variables)}"
                )
            self._check_shapes(variables)
            if not self._fault(variables):
                return variables
            for attempt in range(1, _START_ATTEMPTS):
                try:
                    if not self._fault(other := self._attempt(attempt, double=double)):
                        return other
                except ModelError:
                    continue
        return variables

    def _attempt(self, attempt: int, *, double: bool) -> dict[str, Variable]:
        found = {}

        def value_at(site: Any) -> Tensor:
            name, distribution = site["name"], site["fn"]
            support = _support(distribution)
            try:
                value = distribution.sample()
            except NotImplementedError:  # An improper prior.
                value = torch.zeros(distribution.shape())
            if double and not support.is_discrete:
                value = value.double()
            if name in self._initial:
                given = torch.as_tensor(self._initial[name], dtype=value.dtype, device=value.device)
                if given.dim() and given.shape != value.shape:
                    raise ModelError(
                        f"The start of '{name}' has shape {tuple(given.shape)}, not {tuple(value.shape)}"
                    )
                value = given.expand(value.shape)
            elif not support.is_discrete and attempt % 2 == 0:  # Odd attempts keep the draw from the prior.
                centre = torch.zeros_like(unconstrain_value(name, value, support), dtype=value.dtype)
                value = biject_to(support)(centre + torch.randn_like(centre) * attempt / 20)
            found[name] = self._variable(name, value, support)
            return value

        try:
            self._trace(value_at, ())
        except (RuntimeError, IndexError) as error:
            place = f"after site '{list(found)[-1]}'" if found else "before its first latent site"
            raise ModelError(f"The model fails {place}: {error}") from error
        return found

    def _check_shapes(self, variables: Mapping[str, Variable]) -> None:
        """An observation that broadcasts against its distribution both ways is counted many times over."""
        values = self._evaluate(
            variables, {name: each.start for name, each in variables.items()}, {}, ()
        ).values
        with pyro.validation_enabled(False):
            trace = pyro.poutine.trace(
                pyro.poutine.condition(self.program, data={n: values[n] for n in variables})
            )
            sites: Any = trace.get_trace(*self._args, **self._kwargs).nodes.values()
        for site in sites:
            if site["type"] == "sample" and not site_is_subsample(site):
                shapes = site["value"].shape, torch.Size(site["fn"].batch_shape + site["fn"].event_shape)
                try:
                    fits = torch.broadcast_shapes(*shapes).numel() == max(shape.numel() for shape in shapes)
                except RuntimeError:
                    fits = False
                if not fits:
                    raise ModelError(
                        f"Site '{site['name']}' has a value of shape {tuple(shapes[0])} "
                        f"and a distribution of shape {tuple(shapes[1])}"
                    )


class PyroModel(AutomaticModel):
    """`model(*args, **kwargs)`, ready for any trainer. `pyro.deterministic` sites are reported too.

    `initial` gives starting values for any latent sites. The other options are those of `LogDensityModel`.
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
        log_joint = PyroLogJoint(model, args, kwargs or {}, initial or {})
        super().__init__(
            log_joint, blocks=blocks, factors=factors, kernels=kernels, particles=particles, partners=partners
        )

    def predictive(self, result: Result, *, draws: int = 500, **options: Any) -> Predictive:
        """Pyro's `Predictive` over draws of the latent sites; `options` are passed on to it."""
        latent = {name: value for name, value in result.draws(draws).items() if name in self.variables}
        return Predictive(self.log_joint.program, posterior_samples=latent, **options)
