"""A Pyro program as a log joint."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution, biject_to
from torch.distributions.constraints import Constraint

from torch_mccavi.distributions.sampling import seeded
from torch_mccavi.errors import ModelError
from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.log_joint import LogJoint, Run, Supplier, Variable, unconstrain_value
from torch_mccavi.inference.density.region import FeasibleRegion
from torch_mccavi.inference.density.traced import jacobian_term
from torch_mccavi.interop import sites
from torch_mccavi.interop.plates import AllRows

_START_ATTEMPTS = 100
_SITES_DRAWN, _ELEMENTS_DRAWN = 200, 200_000  # Over all draws from the prior, each of which runs the model.
_VALIDATED_DRAWS, _VALIDATED_ELEMENTS = 256, 1_000_000
_PLAIN_RUNS, _PLAIN_SECONDS = 64, 0.02  # At most, for the draws at which Pyro itself runs the model.
_PLAIN_SLOWDOWN, _SECONDS_A_SITE = 6, 1.5e-4  # Nominal costs of such a run.
_AGREEING = 0.01  # Relative to a site's log-density. It allows for single precision.


class _Sites(Messenger):
    """Gives each latent site and learned parameter its value, and collects the wanted terms."""

    def __init__(
        self, joint: "PyroLogJoint", value_at: Callable[[Any], Tensor], wanted: Collection[str] | None
    ) -> None:
        super().__init__()
        self.joint, self.value_at, self.wanted = joint, value_at, wanted
        self.terms: dict[str, Tensor] = {}
        self.derived: dict[str, Tensor] = {}
        self.random: dict[str, Any] = {}
        """The sample sites that are not deterministic."""
        self.parameters: dict[str, Tensor | None] = {}
        """None for one that is held."""
        self.minibatches: list[str] = []
        """Plates that are given only some of their rows."""

    @property
    def place(self) -> str:
        """How far the model has run."""
        return f"after site '{list(self.random)[-1]}'" if self.random else "before its first sample site"

    def _pyro_param(self, site: Any) -> None:
        name = site["name"]
        if site["value"] is not None:
            return
        if name not in self.parameters:
            learned = self.joint.learns(site)
            self.parameters[name] = self.value_at(site) if learned else None
        site["value"] = self.parameters[name]

    def _pyro_sample(self, site: Any) -> None:
        name = site["name"]
        if site_is_subsample(site):
            if site["value"] is not None and len(site["value"]) < site["fn"].size:
                self.minibatches.append(name)
            return
        if name in self.random or name in self.derived:
            raise ModelError(f"The model has two sites named '{name}'")
        if site["infer"].get("_deterministic"):
            self.derived[name] = site["value"]
            return
        if self.joint.is_point_mass(site):
            site["value"], term = sites.point_mass(site)
            self.derived[name] = site["value"]
            if term is not None and (self.wanted is None or name in self.wanted):
                self.terms[name] = term
            return
        self.random[name] = site
        if site["is_observed"] and not isinstance(site["value"], Tensor):
            raise ModelError(
                f"Site '{name}' observes a {type(site['value']).__name__}; convert it with torch.as_tensor"
            )
        try:
            if site["value"] is None:
                site["value"] = self.value_at(site)
            if self.wanted is None or name in self.wanted:
                self.terms[name] = sites.log_prob(site, masked=name not in self.joint.padded)
        except (ModelError, torch.linalg.LinAlgError):
            raise
        except Exception as error:
            if site["is_observed"]:  # A category that does not exist fails as an index.
                with suppress(Exception):
                    checks = sites.checks(site, parameters=False)
                    error.args = next(((why(),) for passed, why in checks if not passed.all()), error.args)
            reason = str(error) or f"{type(site['fn']).__name__} gives {type(error).__name__}"
            raise ModelError(f"Site '{name}': {reason}") from error


class PyroLogJoint(LogJoint):
    """A term for each site. Supports are read as the model runs, so they may depend on other sites.

    Each `pyro.param` is a learned variable unless it is `held`; None holds them all.
    """

    automatic = True

    def __init__(
        self,
        model: Callable[..., Any],
        args: Sequence[Any],
        kwargs: Mapping[str, Any],
        initial: Mapping[str, Any],
        *,
        held: Collection[str] | None,
    ) -> None:
        self.program, self._args, self._kwargs = AllRows(model), tuple(args), dict(kwargs)
        self._initial, self._held = dict(initial), held
        self._validates = dist.is_validation_enabled()
        self._parameters: dict[str, tuple[Tensor, Constraint] | None] = {}
        self._point_masses: dict[str, bool] = {}
        self.padded: set[str] = set()
        """Latent sites whose masked elements affect nothing. They keep their prior, or they would drift."""

    def learns(self, site: Any) -> bool:
        name = site["name"]
        if name not in self._parameters:
            self._parameters[name] = None
            if self._held is not None and name not in self._held:
                value = site["fn"](*site["args"], **site["kwargs"]).detach().clone()
                constraint = pyro.get_param_store()._constraints[name]
                with suppress(NotImplementedError):
                    if biject_to(constraint).inv(value).isfinite().all():
                        self._parameters[name] = value, constraint
        return self._parameters[name] is not None

    def is_point_mass(self, site: Any) -> bool:
        """Decided in the first run, whose tensors are plain ones."""
        if site["name"] not in self._point_masses:
            self._point_masses[site["name"]] = sites.is_point_mass(site)
        return self._point_masses[site["name"]]

    def _parameter(self, name: str) -> tuple[Tensor, Constraint]:
        found = self._parameters[name]
        assert found is not None
        return found

    def _support_at(self, site: Any) -> Constraint:
        return self._parameter(site["name"])[1] if site["type"] == "param" else sites.support_of(site["fn"])

    def _trace(
        self, value_at: Callable[[Any], Tensor], wanted: Collection[str] | None, *, validated: bool = False
    ) -> _Sites:
        with pyro.validation_enabled(validated), _Sites(self, value_at, wanted) as visited:
            if not validated:  # As good as False, and it tells a default from a user's `validate_args=False`.
                Distribution._validate_args = 0  # type: ignore[assignment]
            try:
                self.program(*self._args, **self._kwargs)
            except (ModelError, torch.linalg.LinAlgError):
                raise
            except Exception as error:
                reason = str(error) or type(error).__name__
                raise ModelError(f"The model fails {visited.place}: {reason}") from error
        return visited

    def _trace_at(self, variables: Mapping[str, Variable], values: Statistics) -> _Sites:
        with self._running(values.values()):
            return self._trace(lambda site: values[site["name"]].to(variables[site["name"]].dtype), ())

    def _run(self, supply: Supplier, wanted: Collection[str] | None) -> Run:
        visited = self._trace(lambda site: supply(site["name"], lambda: self._support_at(site)), wanted)
        priors = {
            name: prior
            for name, site in visited.random.items()
            if not site["is_observed"] and (prior := sites.prior_standardisation(site["fn"]))
        }
        return Run(visited.terms, visited.derived, priors)

    def _find_variables(self) -> dict[str, Variable]:
        """Start at the centre of each support, in float64 if the model allows."""
        device = next(
            (x.device for x in (*self._args, *self._kwargs.values()) if isinstance(x, Tensor)), None
        )
        with seeded(0, device or torch.device("cpu")):
            try:
                self._fault(variables := self._attempt(0, double=True))
            except ModelError:
                variables = self._attempt(0, double=False)
            self._examine(variables)
        return variables

    def _other_starts(self, first: dict[str, Variable]) -> Iterator[dict[str, Variable]]:
        for attempt in range(1, _START_ATTEMPTS):
            try:
                with seeded(attempt, next(iter(first.values())).start.device):
                    other = self._attempt(attempt, double=_is_double(first))
                self._fault(other)
            except (ModelError, torch.linalg.LinAlgError):
                continue
            yield other

    def _feasible(self, first: dict[str, Variable], region: FeasibleRegion | None) -> dict[str, Variable]:
        if not self.traced:  # A recording holds no random numbers.
            runs = []
            for seed in range(2):
                with seeded(seed, next(iter(first.values())).start.device):
                    runs.append(
                        self._evaluate(first, {name: x.start for name, x in first.items()}, {}, None).terms
                    )
            for name, term in runs[0].items():
                if not torch.allclose(term, runs[1].get(name, term), _AGREEING / 10, equal_nan=True):
                    raise _unrepeatable(name)
        try:
            found = super()._feasible(first, region)
        except ModelError:
            if not region:
                self._raise_if_invalid(self._at_start(first), parameters=True)
            raise
        # A parameter may be invalid at the start alone, but an observation has no such excuse.
        self._raise_if_invalid(self._at_start(found), parameters=False)
        return found

    def _free_terms(self) -> Collection[str]:
        return self._factors

    def _at_start(self, variables: Mapping[str, Variable]) -> _Sites:
        start = {name: each.start for name, each in variables.items()}
        return self._trace_at(variables, self._evaluate(variables, start, {}, ()).values)

    def _examine(self, variables: Mapping[str, Variable]) -> None:
        """Refuse what cannot be fitted, and note the idioms that need care."""
        if all(variable.learned for variable in variables.values()):
            raise ModelError("The model has no latent variables")
        if unknown := [name for name in self._initial if name not in {*variables, *self._parameters}]:
            raise ModelError(
                f"`initial` names '{unknown[0]}', but the latent variables are {', '.join(variables)}"
            )
        if held := [name for name, found in self._parameters.items() if found is None]:
            warnings.warn(f"These parameters are held at their values: {', '.join(held)}", stacklevel=2)
        run = self._at_start(variables)
        visited = run.random
        for site in visited.values():
            _check_shape(site)
        if self._held == ():  # The first reading of the model.
            self.program.explain(run.minibatches)
        self._factors = [name for name, site in visited.items() if isinstance(site["fn"], dist.Unit)]
        self.enumerated = {name for name, site in visited.items() if site["infer"].get("enumerate")}
        self.padded = {
            name for name in variables if name in visited and self._is_padded(variables, visited[name])
        }

    def _is_padded(self, variables: Mapping[str, Variable], site: Any) -> bool:
        name = site["name"]
        if site["mask"] is None or (kept := sites.counted(site)) is None:
            return False
        if name.endswith("_unobserved"):  # The site that `obs_mask` makes.
            return True
        here, there = (self._scattered(variables, 0.5, seed) for seed in (0, 1))
        moved = here | {name: torch.where(kept, here[name], there[name])}
        before, after = (self._evaluate(variables, point, {}, None).terms for point in (here, moved))
        others = before.keys() - {jacobian_term(name)}
        return all(torch.allclose(before[term], after[term], 0, 0, equal_nan=True) for term in others)

    def _attempt(self, attempt: int, *, double: bool) -> dict[str, Variable]:
        found = {}

        def value_at(site: Any) -> Tensor:
            name, support, learned = site["name"], self._support_at(site), site["type"] == "param"
            try:
                value = self._parameter(name)[0] if learned else site["fn"].sample()
            except NotImplementedError:  # An improper prior.
                value = torch.zeros(site["fn"].shape())
            if double and not support.is_discrete:
                value = value.double()
            if name in self._initial:
                given = torch.as_tensor(self._initial[name], dtype=value.dtype, device=value.device)
                if given.dim() and given.shape != value.shape:
                    raise ModelError(
                        f"The start of '{name}' has shape {tuple(given.shape)}, not {tuple(value.shape)}"
                    )
                value = given.expand(value.shape)
            elif not (support.is_discrete or learned or attempt % 2):  # Odd attempts keep the prior's draw.
                centre = torch.zeros_like(unconstrain_value(name, value, support), dtype=value.dtype)
                value = biject_to(support)(centre + torch.randn_like(centre) * attempt / 20)
            found[name] = self._variable(name, value, support)._replace(learned=learned)
            return value

        self._trace(value_at, ())
        return found

    def prior_draws(self, most: int, seed: int) -> list[Statistics]:
        draws: list[Statistics] = []
        with seeded(seed, self.device):
            for _ in range(min(most, _SITES_DRAWN // len(self.at_start.terms), _ELEMENTS_DRAWN // self.size)):
                with suppress(ModelError, torch.linalg.LinAlgError):  # A vague prior may overflow.
                    drawn = self._attempt(1, double=_is_double(self.variables))
                    draws.append(self.start | {name: each.start for name, each in drawn.items()})
        return draws

    def _raise_if_invalid(self, visited: _Sites, *, parameters: bool) -> None:
        for site in visited.random.values() if self._validates else ():
            for passed, message in sites.checks(site, parameters=parameters):
                if not passed.all():
                    raise ModelError(message())

    @torch.no_grad()
    def validate(self, draws: Statistics) -> None:
        def is_valid(row: Statistics) -> Tensor:
            visited = self._trace_at(self.variables, row).random.values()
            passed = [each.all() for site in visited for each, _ in sites.checks(site, parameters=True)]
            return torch.stack([torch.ones((), dtype=torch.bool, device=self.device), *passed]).all()

        def some(count: float) -> Statistics:
            stride = math.ceil(len(draws[next(iter(self.variables))]) / max(2, count))
            return {name: draws[name][::stride] for name in self.variables}

        if self._validates:
            rows = some(min(_VALIDATED_DRAWS, _VALIDATED_ELEMENTS // self.size))
            for index in (self._map_program(is_valid, rows) == 0).nonzero()[:1, 0].tolist():
                visited = self._trace_at(self.variables, {name: value[index] for name, value in rows.items()})
                self._raise_if_invalid(visited, parameters=True)
        seconds = _PLAIN_SLOWDOWN * self.cost(1) + _SECONDS_A_SITE * len(self.at_start.terms)
        self._compare_with_pyro(some(min(_PLAIN_RUNS, _PLAIN_SECONDS / seconds)))

    def _compare_with_pyro(self, rows: Statistics) -> None:
        """Run the program itself under Pyro's validation, and compare each site with the fitted density."""
        terms = self.evaluate({}, rows).terms
        sums = {name: term.reshape(len(term), -1).sum(1) for name, term in terms.items()}
        possible = torch.stack(list(sums.values())).isfinite().all(0).nonzero()[:, 0].tolist()
        differing: Counter[str] = Counter()
        for index in possible:
            values = {name: rows[name][index].to(each.dtype) for name, each in self.variables.items()}
            with suppress(torch.linalg.LinAlgError):  # In single precision only.
                run = self._trace(partial(_value_of, values), None, validated=self._validates)
                differing.update(
                    name
                    for name, term in run.terms.items()
                    if name in sums
                    and not math.isclose(term.sum(), sums[name][index], rel_tol=_AGREEING, abs_tol=_AGREEING)
                )
        for name, count in differing.most_common(1):
            if count > len(possible) / 2:
                raise _unrepeatable(name)

    @cached_property
    def _observations(self) -> dict[str, Tensor | None]:
        """Each observed site, with which of its terms no mask removes."""
        found = {}
        with torch.no_grad():
            for name, site in self._at_start(self.variables).random.items():
                if site["is_observed"] and not isinstance(site["fn"], dist.Unit):
                    kept = sites.counted(site)
                    for _ in site["fn"].event_shape if kept is not None else ():
                        kept = kept.any(-1)  # type: ignore[union-attr]
                    found[name] = kept
        return found

    def log_likelihood(self, draws: Statistics, terms: Collection[str] | None) -> Statistics:
        """By default that of the observed sites, without what their masks remove."""
        found = dict(super().log_likelihood(draws, list(self._observations) if terms is None else terms))
        for name, value in list(found.items()):
            if (kept := self._observations.get(name)) is not None:
                found[name] = value[:, kept.expand(value.shape[1:])] if value.dim() > 1 else value
                if not kept.any():
                    del found[name]
        return found


def _unrepeatable(site: str) -> ModelError:
    return ModelError(
        f"Site '{site}' has another log-density each time that the model is run. The model must draw random "
        "numbers only through pyro.sample, give a plate `subsample_size` in place of its own random rows, "
        "and keep its data unchanged during a fit"
    )


def _is_double(variables: Mapping[str, Variable]) -> bool:
    return all(each.discrete or each.dtype == torch.float64 for each in variables.values())


def _value_of(values: Statistics, site: Any) -> Tensor:
    if site["name"] not in values:
        raise ModelError(
            f"'{site['name']}' is sampled in some runs of the model only; its structure must be fixed"
        )
    return values[site["name"]]


def _check_shape(site: Any) -> None:
    """An observation that broadcasts against its distribution both ways is counted many times over."""
    shapes = tuple(site["value"].shape), tuple(site["fn"].batch_shape + site["fn"].event_shape)
    try:
        fits = np.prod(np.broadcast_shapes(*shapes)) == max(np.prod(shape) for shape in shapes)
    except ValueError:
        fits = False
    if not fits:
        raise ModelError(
            f"Site '{site['name']}' has a value of shape {shapes[0]} and a distribution of shape {shapes[1]}"
        )
