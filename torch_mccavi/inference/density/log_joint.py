"""A log joint density, written for one value of its variables and evaluated for many at once."""

import itertools
import math
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from collections.abc import Set as AbstractSet
from contextlib import contextmanager, nullcontext, suppress
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to, constraints
from torch.distributions.constraints import Constraint

from torch_mccavi.errors import InputError, ModelError
from torch_mccavi.factors import Statistics
from torch_mccavi.factors.base import as_float_tensor
from torch_mccavi.inference.density.batching import LenientBatching
from torch_mccavi.inference.density.interior import NoInterior, find_interior
from torch_mccavi.inference.density.penalties import find_penalties
from torch_mccavi.inference.density.region import FeasibleRegion
from torch_mccavi.inference.density.scales import FIRST_SCALE
from torch_mccavi.inference.density.supports import Simplex, support_limits
from torch_mccavi.inference.density.traced import Evaluation, TracedModel, jacobian_term
from torch_mccavi.inference.sizes import CHUNK_ELEMENTS, PROBES
from torch_mccavi.inference.tracing.compiled import Compiled
from torch_mccavi.inference.tracing.cost import SECONDS_A_CALL, SECONDS_AN_ELEMENT
from torch_mccavi.inference.tracing.graph import depends_on

Support = Constraint | Callable[[Statistics], Constraint]
Supplier = Callable[[str, Callable[[], Constraint]], Tensor]
"""Gives a variable's value, given a way to look up its support."""

_BRANCHES = "the terms inside an `if`"  # Collects the terms that are absent at the start.
_BATCHED_ALONE = 20  # Up to so many variables, vmap is also tried on each alone.
_INTERIOR_SEARCHES = 6  # From different starts.
_TRACE_TOLERANCE = 1e-3  # Allows for a model in single precision.


class Variable(NamedTuple):
    shape: torch.Size
    dtype: torch.dtype
    support: Constraint
    """At the start; it may depend on other variables."""
    start: Tensor
    """Unconstrained, in float64."""
    learned: bool = False
    """Whether it is a parameter, which has no prior and gets a point estimate."""

    @property
    def discrete(self) -> bool:
        return self.support.is_discrete


class Run(NamedTuple):
    """What running a model gives, besides the values of its variables."""

    terms: Statistics
    derived: Statistics
    priors: Mapping[str, Callable[[], tuple[Tensor, Tensor]]]
    """Gives the location and scale of a variable's prior in unconstrained space, where it has them."""


@contextmanager
def without_validation() -> Iterator[None]:
    """Argument checks branch on values, which vmap cannot do, and raise where a kernel should reject."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def unconstrain_value(name: str, value: Tensor, support: Constraint) -> Tensor:
    if support.is_discrete:
        if support_limits(support) is None:
            raise ModelError(
                f"'{name}' has the discrete support {support}, which no kernel here can move in; "
                "use integer variables, such as Categorical, or sum it out"
            )
        return value.double()
    try:
        return biject_to(support).inv(value).double()
    except NotImplementedError:
        raise ModelError(
            f"'{name}' has the support {support}, which torch cannot map to real space"
        ) from None


class LogJoint:
    """A log joint density with its variables' supports, for `Model`. Its methods are internal.

    Args:
        log_density: Takes one value of the variables, by name, and returns a scalar, a tensor of terms,
            or a dictionary of them. Terms that are left unsummed reveal which variables are
            independent, which makes inference much more efficient.
        initial: A start for each variable, which also gives its shape.
        supports: For a variable, a torch constraint, or a function from the values before it in
            `initial` to one. Without one a variable is real.

    Raises:
        ModelError: If `initial` is empty, or `supports` names a variable that it lacks.
    """

    automatic = False
    """Whether factors are built from it. Only then is it recorded, and searched for penalties."""
    lenient = False
    """Whether the model runs under `LenientBatching`, which hides what depends on what."""
    penalties: Mapping[str, float] = {}
    """The level at which a term stands for -inf."""
    unread_constraints: Collection[str] = ()
    """Terms that were -inf, or at a penalty, at some probe, though no inequality was read from them."""
    _constraint_terms: Collection[str] = ()
    _dependent_terms: AbstractSet[str] = frozenset()
    """The terms that hold constraints, and those that read the same variables."""
    enumerated: Collection[str] = ()
    """The discrete variables that the model asks to have summed out."""

    def __init__(
        self,
        log_density: Callable[[Statistics], Tensor | Statistics],
        initial: Mapping[str, Tensor | float],
        supports: Mapping[str, Support] | None = None,
    ) -> None:
        self._log_density = log_density
        self._initial = {
            name: x if isinstance(x, Tensor) else as_float_tensor(x) for name, x in initial.items()
        }
        self._supports = dict(supports or {})
        if not self._initial:
            raise ModelError("`initial` must give a value for each variable, but is empty")
        if unknown := [name for name in self._supports if name not in initial]:
            raise ModelError(f"`supports` names '{unknown[0]}', but the variables are {', '.join(initial)}")

    def __deepcopy__(self, memo: object) -> Self:
        return self  # It never changes, and may close over large data.

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in ("traced", "region")}

    def has_initial(self, name: str) -> bool:
        return name in self._initial

    @contextmanager
    def _running(self, inputs: Iterable[Tensor]) -> Iterator[None]:
        with without_validation(), LenientBatching(inputs) if self.lenient else nullcontext():
            yield

    def _support(self, name: str, earlier: Statistics) -> Constraint:
        support = self._supports.get(name, constraints.real)
        try:
            support = support if isinstance(support, Constraint) else support(earlier)
        except KeyError as error:
            raise ModelError(
                f"The support of '{name}' reads {error}, which must come before it in `initial`"
            ) from None
        return Simplex() if support is constraints.simplex else support

    def _run(self, supply: Supplier, wanted: Collection[str] | None) -> Run:
        """The terms are at least those `wanted`."""
        values: dict[str, Tensor] = {}
        for name in self._initial:
            values[name] = supply(name, partial(self._support, name, values))
        if wanted is not None and not wanted:
            return Run({}, {}, {})
        terms = self._log_density(values)
        terms = terms if isinstance(terms, Mapping) else {"log_density": terms}
        for name, term in terms.items():
            if not isinstance(term, Tensor):
                raise ModelError(
                    f"The log-density must return tensors, but '{name}' is a {type(term).__name__}"
                )
        return Run(terms, {}, {})

    def _find_variables(self) -> dict[str, Variable]:
        found = {}
        for name, value in self._initial.items():
            support = self._support(name, self._initial)
            value = value if support.is_discrete else as_float_tensor(value)
            found[name] = self._variable(name, value, support)
        return found

    def _other_starts(self, first: dict[str, Variable]) -> Iterator[dict[str, Variable]]:
        for seed in range(_INTERIOR_SEARCHES if self.automatic else 0):
            yield _started_at(first, self._scattered(first, 1.0, seed))

    def _free_terms(self) -> Collection[str] | None:
        """The terms in which a penalty may be written; None for all."""
        return None

    def _scattered(self, variables: Mapping[str, Variable], size: float, seed: int) -> dict[str, Tensor]:
        """An unconstrained point about `size` from the start."""
        found = {}
        generator = torch.Generator().manual_seed(seed)
        for name, variable in variables.items():
            noise = size * torch.randn(variable.start.shape, generator=generator).to(variable.start)
            found[name] = variable.start + ((noise / size).round() if variable.discrete else noise)
        return found

    def _find_penalties(self, variables: Mapping[str, Variable], region: FeasibleRegion | None) -> None:
        """Also note which terms hold constraints, whether read from the graph or only met by probes."""
        probes, among = [], self._free_terms()
        wanted = among if self.traced else None  # A branch may add a term.
        for seed in range(PROBES if wanted is None or wanted else 0):
            # Whatever is wrong with the model is reported later, at its start.
            with suppress(RuntimeError, KeyError, IndexError, ValueError):
                probes.append(
                    self._evaluate(variables, self._scattered(variables, 2.0, seed), {}, wanted).terms
                )
        met = dict.fromkeys(
            name for probe in probes for name in probe if name not in map(jacobian_term, variables)
        )
        branched = [name for name in met if not all(name in probe for probe in probes)]
        names = [name for name in met if name not in branched and (among is None or name in among)]
        self.penalties = find_penalties([{name: probe[name] for name in names} for probe in probes])
        read = dict(region.ties) if region is not None else {}
        self.unread_constraints = [_BRANCHES] * bool(branched) + [
            name
            for name in names
            if name not in read and (name in self.penalties or any(x[name].isneginf().any() for x in probes))
        ]
        if self.traced and region is not None:
            sources = [self.traced.free[name] for _, names in region.ties for name in names]
            self._constraint_terms = list(read)
            self._dependent_terms = {
                name for name, term in self.traced.terms.items() if any(depends_on(term, x) for x in sources)
            }

    @staticmethod
    def _variable(name: str, value: Tensor, support: Constraint) -> Variable:
        start = unconstrain_value(name, value, support).detach()
        if not (support.check(value).all() and start.isfinite().all()):
            raise ModelError(f"The start of '{name}' is outside its support, {support}, or on its edge")
        return Variable(value.shape, value.dtype, support, start)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        with torch.no_grad():
            first = self._find_variables()
            self._fault(first)  # It raises if the model cannot run at all.
            region = None
            if self.automatic:
                self.traced = self._record(first)
                self._find_penalties(first, region := self._read_region(first))
            if region is None:
                self.region = None
            return self._feasible(first, region)

    def _feasible(self, first: dict[str, Variable], region: FeasibleRegion | None) -> dict[str, Variable]:
        """The first start, or another, moved inside the constraints."""
        supports, faults = {name: each.support for name, each in first.items()}, []
        for start in itertools.chain([first], self._other_starts(first)):
            try:
                if region:
                    start = _started_at(start, find_interior(region, _starts(start), supports))
            except NoInterior:
                raise
            except ModelError as error:
                faults.append(str(error))
                if faults.count(faults[-1]) == _INTERIOR_SEARCHES:
                    break
                continue
            if not (fault := self._fault(start)):
                return start
            faults.append(fault)
        raise ModelError(faults[0])

    def _read_region(self, variables: Mapping[str, Variable]) -> FeasibleRegion | None:
        if self.traced is None:
            return None
        movable = [name for name, each in variables.items() if not (each.discrete or each.learned)]
        region = FeasibleRegion(self.traced, _starts(variables), movable)
        return region if region.ties else None

    @cached_property
    @torch.no_grad()
    def region(self) -> FeasibleRegion | None:
        """The inequalities beyond which the density vanishes, if any were read. The start is inside them."""
        region = self._read_region(self.variables)
        return region.only(region.margins(self.start, {}) > 0) if region else region

    def _fault(self, variables: Mapping[str, Variable]) -> str | None:
        """What is wrong with the log-density at the start, if anything."""
        names = ", ".join(variables)
        try:
            terms = self._with_penalties(self._evaluate(variables, _starts(variables), {}, None)).terms
        except ModelError:
            raise
        except (RuntimeError, KeyError, IndexError, ValueError) as error:
            shapes = ", ".join(f"'{name}' of shape {tuple(each.shape)}" for name, each in variables.items())
            raise ModelError(f"The log-density fails at the start, with {shapes}: {error}") from error
        for name, term in terms.items():
            if term.isnan().any() or term.isposinf().any():
                return f"The log-density of '{name}' is NaN or +inf at the start of {names}"
            if term.isneginf().any():
                return (
                    f"The start of {names} is outside the support: '{name}' is -inf. Give a point inside "
                    "as `initial`, or write the constraint as inequalities in torch.where"
                )
        return None

    @property
    def start(self) -> dict[str, Tensor]:
        return _starts(self.variables)

    @property
    def device(self) -> torch.device:
        return next(iter(self.variables.values())).start.device

    @cached_property
    def at_start(self) -> Evaluation:
        with torch.no_grad():
            found = self._evaluate(self.variables, self.start, {}, None)
            if self.automatic and not self.traced and self._vmap_failure:
                found.terms[_BRANCHES] = torch.zeros((), dtype=torch.float64, device=self.device)
            return found

    @cached_property
    def size(self) -> int:
        """The number of elements that one evaluation produces: a measure of its cost."""
        return sum(term.numel() for term in self.at_start.terms.values())

    @cached_property
    def resolution(self) -> float:
        """Relative differences below this may be rounding."""
        dtypes = [variable.dtype for variable in self.variables.values() if not variable.discrete]
        double = dtypes and all(dtype == torch.float64 for dtype in dtypes)
        return 1e-10 if double or self.traced else 1e-5

    @cached_property
    def traced(self) -> TracedModel | None:
        """The model as a graph, unless it branches on a value or the graph fails to reproduce it."""
        return self._record(self.variables) if self.automatic else None

    def _record(self, variables: Mapping[str, Variable]) -> TracedModel | None:
        lenient, self.lenient = self.lenient, False
        try:
            for writes_through_views in (False, True):
                with suppress(Exception):  # The model can still be run as it is, whatever went wrong.
                    traced = TracedModel(
                        lambda free, mark: self._evaluate(variables, free, {}, None, mark),
                        _starts(variables),
                        writes_through_views=writes_through_views,
                    )
                    if self._is_reproduced_by(traced, variables):
                        return traced
            return None
        finally:
            self.lenient = lenient

    @torch.no_grad()
    def _is_reproduced_by(self, traced: TracedModel, variables: Mapping[str, Variable]) -> bool:
        points = [self._scattered(variables, size, seed) for seed, size in enumerate((FIRST_SCALE, 1.0))]
        rows = {name: torch.stack([point[name] for point in points]) for name in variables}
        replayed = torch.vmap(lambda free: traced.evaluate(free, {}, None))(rows)
        for index, point in enumerate(points):
            try:
                run = self._evaluate(variables, point, {}, None)
            except torch.linalg.LinAlgError:
                continue
            for wanted, found in ((run.terms, replayed.terms), (run.values, replayed.values)):
                for name, value in wanted.items():
                    gap = (found[name][index].double() - value.double()).abs()
                    if (
                        (gap > _TRACE_TOLERANCE * (1 + value.double().abs()))
                        .logical_and(value.isfinite())
                        .any()
                    ):
                        return False
        return True

    def cost(self, rows: int) -> float:
        """Nominal seconds for evaluating the whole model at so many points."""
        if self.traced:
            fixed, each = self.traced.seconds
        else:
            fixed, each = SECONDS_A_CALL * len(self.at_start.terms), SECONDS_AN_ELEMENT * self.size
        return fixed + rows * each if self.vectorized else rows * (fixed + each)

    def compile(self, function: Callable[[Statistics], Statistics], *, evaluations: float = 1) -> Compiled:
        """For a function that is called often, and evaluates the model so many times for each row."""
        return Compiled(function, traceable=self.traced is not None, cost=partial(self._cost_of, evaluations))

    def _cost_of(self, evaluations: float, rows: int) -> float:
        return evaluations * self.cost(rows)

    def evaluate_one(
        self, free: Statistics, fixed: Statistics, wanted: Collection[str] | None = None
    ) -> Evaluation:
        """`free` variables are given unconstrained and `fixed` ones as they are.

        If only some terms are `wanted`, the values may be left out.
        """
        if self.traced:
            return self._with_penalties(self.traced.evaluate(free, fixed, wanted))
        if _BRANCHES not in self.at_start.terms:
            return self._with_penalties(self._evaluate(self.variables, free, fixed, wanted))
        found = self._evaluate(self.variables, free, fixed, None)
        absent = {jacobian_term(name) for name in self.variables if name not in free}
        usual = {name: x for name, x in self.at_start.terms.items() if name not in absent}
        terms = {name: found.terms.pop(name, torch.zeros_like(x)) for name, x in usual.items()}
        terms[_BRANCHES] = sum((x.sum() for x in found.terms.values()), terms[_BRANCHES])
        return self._with_penalties(
            found._replace(terms={k: x for k, x in terms.items() if wanted is None or k in wanted})
        )

    def _evaluate(
        self,
        variables: Mapping[str, Variable],
        free: Statistics,
        fixed: Statistics,
        wanted: Collection[str] | None,
        mark: Callable[[Tensor], Tensor] | None = None,
    ) -> Evaluation:
        """Run the model itself. While it is being recorded, `mark` is given each variable."""
        found = Evaluation({}, {}, {}, {}, {})

        def supply(name: str, support: Callable[[], Constraint]) -> Tensor:
            if name not in variables:
                raise ModelError(
                    f"'{name}' is sampled in some runs of the model only; its structure must be fixed"
                )
            dtype = variables[name].dtype
            if name not in free:
                value = fixed[name].to(dtype)
            elif limits := variables[name].discrete and support_limits(support()):
                low, high = (torch.zeros_like(free[name]) + limit for limit in limits)
                inside = free[name].maximum(low).minimum(high)  # So that it is safe as an index.
                found.terms[jacobian_term(name)] = (inside == free[name]).double().log()
                found.limits[name] = torch.stack([low, high])
                value = inside.to(dtype)
            else:
                transform, unconstrained = biject_to(support()), free[name].to(dtype)
                value = transform(unconstrained)
                changed = value is not unconstrained and not variables[name].learned
                if changed and (wanted is None or jacobian_term(name) in wanted):
                    found.terms[jacobian_term(name)] = transform.log_abs_det_jacobian(unconstrained, value)
            found.values[name] = value if mark is None else mark(value)
            return found.values[name]

        with self._running([*free.values(), *fixed.values()]):
            terms, derived, priors = self._run(supply, wanted)
        if missing := [name for name in variables if name not in found.values]:
            raise ModelError(
                f"'{missing[0]}' is sampled in some runs of the model only; its structure must be fixed"
            )
        found.values.update(derived)
        for name, prior in priors.items() if mark else ():
            found.locations[name], found.scales[name] = prior()
        kept = {
            name: term.double()
            for name, term in (found.terms | dict(terms)).items()
            if wanted is None or name in wanted
        }
        return found._replace(terms=kept)

    def _with_penalties(self, found: Evaluation) -> Evaluation:
        """With -inf for each penalty, and each NaN outside a constraint. The graph is left as it is."""
        terms = found.terms
        for name in self.penalties.keys() & terms.keys():
            terms[name] = terms[name].masked_fill(terms[name] <= self.penalties[name], -math.inf)
        if violated := [terms[name].isneginf().any() for name in self._constraint_terms if name in terms]:
            beyond = torch.stack(violated).any()
            for name in self._dependent_terms & terms.keys():
                terms[name] = terms[name].masked_fill(beyond & terms[name].isnan(), -math.inf)
        return found

    @cached_property
    def vectorized(self) -> bool:
        """Whether many particles can be evaluated at once. If not, the model is run once for each."""
        if self.traced or self._vmap_failure is None:
            return True
        warnings.warn(
            "The model cannot be vectorised, so it is run once for each particle, which is very slow. "
            f"Use torch.where in place of `if`, and avoid `.item()` and NumPy. ({self._vmap_failure})",
            stacklevel=3,
        )
        return False

    @cached_property
    def _vmap_failure(self) -> str | None:
        """Why `torch.vmap` cannot run the model itself, if it cannot."""
        twice = {name: value.expand(2, *value.shape) for name, value in self.start.items()}
        # Writing into a tensor may work with every variable batched, and fail with one.
        alone = [{name: twice[name]} for name in twice] if 1 < len(twice) <= _BATCHED_ALONE else []
        for self.lenient in (False, True):
            try:
                for rows in (twice, *([] if self.traced else alone)):
                    torch.vmap(lambda free: self._evaluate(self.variables, self.start | free, {}, None))(rows)
            except (RuntimeError, ValueError, TypeError) as error:
                reason = str(error).partition(". ")[0]
            else:
                return None
        self.lenient = False
        return reason

    def map(self, function: Callable[[Statistics], Any], rows: Statistics, *, cost: int = 1) -> Any:
        """Apply `function` to each of `rows`. One call evaluates the model `cost` times."""
        return self._map(function, rows, cost, vectorized=self.vectorized)

    def _map_program(self, function: Callable[[Statistics], Any], rows: Statistics) -> Any:
        """`map`, for a function that runs the model itself and not its recording."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")  # It is not called often.
            return self._map(function, rows, 1, vectorized=self._vmap_failure is None)

    def _map(
        self, function: Callable[[Statistics], Any], rows: Statistics, cost: int, *, vectorized: bool
    ) -> Any:
        count = len(next(iter(rows.values())))
        if vectorized:
            chunk = max(1, CHUNK_ELEMENTS // (self.size * cost))
            try:
                return torch.vmap(function, chunk_size=chunk if chunk < count else None)(dict(rows))
            except torch.linalg.LinAlgError:
                pass  # One row's matrix has no Cholesky factor, which must not cost the other rows.
        results: list[Any] = []
        for index in range(count):
            try:
                results.append(function({name: value[index] for name, value in rows.items()}))
            except torch.linalg.LinAlgError:
                if index == count - 1 and all(result is None for result in results):
                    raise
                results.append(None)
        return _stack(results)

    def evaluate(
        self, free: Statistics, fixed: Statistics, wanted: Collection[str] | None = None
    ) -> Evaluation:
        """`evaluate_one` for each row."""

        def one(row: Statistics) -> Evaluation:
            return self.evaluate_one({name: row[name] for name in free}, row, wanted)

        return self.map(one, {**fixed, **free})

    def total(self, free: Statistics, fixed: Statistics) -> Tensor:
        """The log-density of each row."""

        def one(row: Statistics) -> Tensor:
            terms = self.evaluate_one({name: row[name] for name in free}, row).terms
            return torch.stack([term.sum() for term in terms.values()]).sum()

        return self.map(one, {**fixed, **free})

    def unconstrain(self, draws: Statistics) -> dict[str, Tensor]:
        def one(row: Statistics) -> dict[str, Tensor]:
            free = {}

            def supply(name: str, support: Callable[[], Constraint]) -> Tensor:
                value = row[name].to(self.variables[name].dtype)
                free[name] = unconstrain_value(name, value, support())
                return value

            with self._running(row.values()):
                self._run(supply, ())
            return free

        return self._map_program(one, {name: draws[name] for name in self.variables})

    def prior_draws(self, most: int, seed: int) -> list[Statistics]:
        """Some unconstrained draws from the prior, if the model can make them."""
        return []

    def validate(self, draws: Statistics) -> None:
        """Raise ModelError if the model is not a distribution at some of the draws."""

    def validate_around_start(self) -> None:
        """To find the cause of a NaN that was met at some unknown proposal."""
        points = [self._scattered(self.variables, 2.0, seed) for seed in range(PROBES)]
        free = {name: torch.stack([point[name] for point in points]) for name in self.variables}
        self.validate(self.evaluate(free, {}, ()).values)

    def log_likelihood(self, draws: Statistics, terms: Collection[str] | None) -> Statistics:
        """Of each observation at each draw. By default there is none: any term could be a prior."""
        known = [name for name in self.at_start.terms if name not in map(jacobian_term, self.variables)]
        if unknown := [name for name in terms or () if name not in known]:
            raise InputError(f"The model has no term '{unknown[0]}'; it has {', '.join(known)}")
        return self.evaluate({}, {name: draws[name] for name in self.variables}, terms).terms if terms else {}

    def derived(self, draws: Statistics) -> Statistics:
        """The model's deterministic quantities at each draw."""
        names = [name for name in self.at_start.values if name not in self.variables]
        if not names or any(name not in draws for name in self.variables):
            return {}
        values = self.evaluate({}, {name: draws[name] for name in self.variables}, ()).values
        return {name: values[name] for name in names}


def _starts(variables: Mapping[str, Variable]) -> dict[str, Tensor]:
    return {name: variable.start for name, variable in variables.items()}


def _started_at(variables: Mapping[str, Variable], point: Statistics) -> dict[str, Variable]:
    return {name: variable._replace(start=point[name]) for name, variable in variables.items()}


def _stack(results: list[Any]) -> Any:
    """Stack tensors, dictionaries or evaluations. A None becomes NaN."""
    template = next(result for result in results if result is not None)
    if isinstance(template, Tensor):
        return torch.stack([template.detach() * math.nan if each is None else each for each in results])
    if isinstance(template, Evaluation):
        return Evaluation(
            *(_stack([each and each[index] for each in results]) for index in range(len(template)))
        )
    if odd := [key for each in results if each is not None for key in each.keys() ^ template.keys()]:
        raise ModelError(f"'{odd[0]}' is in some runs of the model only; its structure must be fixed")
    return {key: _stack([each and each[key] for each in results]) for key in template}
