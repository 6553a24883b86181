"""What a Pyro sample site says: its support, mask, density and validity."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from pyro.distributions.util import scale_and_mask
from torch import Tensor
from torch import distributions as torch_dist
from torch.distributions import Transform, biject_to, constraints
from torch.distributions.constraints import Constraint

from torch_mccavi.inference.density.supports import Image, Simplex, innermost, is_simplex, support_limits

_WRAPPERS = (torch_dist.Independent, dist.MaskedDistribution, ExpandedDistribution)
_LOCATION_SCALE = (
    *(torch_dist.Normal, torch_dist.StudentT, torch_dist.Laplace, torch_dist.Cauchy, dist.Logistic),
    torch_dist.LogNormal,  # Its unconstrained value is its logarithm.
)


def _layers(distribution: Any) -> list[Any]:
    """The distribution, and those that it wraps; the innermost is last."""
    layers = [distribution]
    while isinstance(layers[-1], _WRAPPERS):
        layers.append(layers[-1].base_dist)
    return layers


def support_of(distribution: Any) -> Constraint:
    """Where its density is positive, which is not always what it declares."""
    inner = _layers(distribution)[-1]
    if isinstance(inner, torch_dist.MixtureSameFamily):
        found = _hull(inner)
    elif isinstance(inner, dist.Rejector):
        found = support_of(inner.propose)
    elif isinstance(inner, torch_dist.VonMises):  # It declares the whole line, on which it is improper.
        found = constraints.interval(-math.pi, math.pi)
    elif isinstance(inner, torch_dist.Dirichlet):
        found = Simplex(inner.concentration)
    elif _is_plainly_transformed(inner):
        found = support_of(inner.base_dist)
        for transform in _parts(inner.transforms):
            whole = innermost(found) is innermost(transform.domain) or not transform.bijective
            found = transform.codomain if whole else Image(found, transform)
    else:
        try:
            found = Simplex() if inner.support is constraints.simplex else inner.support
        except NotImplementedError:
            raise ValueError(f"{type(inner).__name__} does not define its `support`") from None
    missing = len(distribution.event_shape) - found.event_dim
    return constraints.independent(found, missing) if missing > 0 else found


def _is_plainly_transformed(distribution: Any) -> bool:
    """Whether it declares as its support all that its last transform could give, whatever its base."""
    return getattr(type(distribution), "support", None) is torch_dist.TransformedDistribution.support


def _parts(transforms: Sequence[Transform]) -> Iterator[Transform]:
    for each in transforms:
        yield from _parts(each.parts) if isinstance(each, torch_dist.ComposeTransform) else [each]


def _hull(mixture: Any) -> Constraint:
    """The smallest interval that holds the supports of all the components."""
    components = mixture.component_distribution
    support = support_of(components)
    if is_simplex(support):
        return Simplex()
    if isinstance(innermost(support), Image):
        raise ValueError("a mixture of transformed distributions has no support that can be worked out")
    limits, dim = support_limits(support), -1 - len(components.event_shape)
    if not limits or not any(isinstance(each, Tensor) for each in limits):
        return support
    low, high = (
        reduce(each.expand(components.batch_shape + components.event_shape), dim)
        if isinstance(each, Tensor)
        else each
        for each, reduce in zip(limits, (torch.amin, torch.amax), strict=True)
    )
    if support.is_discrete:
        return constraints.integer_interval(low, high)
    if high is math.inf:
        return constraints.greater_than(low)
    return (
        constraints.interval(low, high)
        if hasattr(innermost(support), "lower_bound")
        else constraints.less_than(high)
    )


def is_point_mass(site: Any) -> bool:
    """Whether it is a latent `Delta`, or the `Delta` at its own value that `poutine.reparam` leaves."""
    inner = _layers(site["fn"])[-1]
    return isinstance(inner, dist.Delta) and (
        site["value"] is None or site["value"].data_ptr() == inner.v.data_ptr()
    )


def point_mass(site: Any) -> tuple[Tensor, Tensor | None]:
    """Its value, and its log-density unless that is masked away."""
    layers = _layers(site["fn"])
    value = layers[-1].v.expand(site["fn"].shape())
    if any(isinstance(each, dist.MaskedDistribution) and each._mask is False for each in layers):
        return value, None
    return value, log_prob(site | {"value": value})


def prior_standardisation(distribution: Any) -> Callable[[], tuple[Tensor, Tensor]] | None:
    """Gives the location and scale of the site's unconstrained value, if its family has them."""
    inner = _layers(distribution)[-1]
    if isinstance(inner, _LOCATION_SCALE):
        return lambda: (inner.loc, inner.scale)
    if isinstance(inner, torch_dist.HalfNormal | torch_dist.HalfCauchy):
        return lambda: (inner.scale.log(), torch.ones_like(inner.scale))
    if isinstance(inner, torch_dist.Exponential | torch_dist.Gamma):
        return lambda: (-inner.rate.log(), torch.ones_like(inner.rate))
    return None


def counted(site: Any) -> Tensor | None:
    """Which elements of the site's value no mask removes; None for all of them."""
    layers = _layers(site["fn"])
    masks = [(each._mask, each) for each in layers if isinstance(each, dist.MaskedDistribution)]
    found = None
    for mask, layer in [(site["mask"], layers[0]), *masks]:
        if mask is not None and mask is not True:
            mask = torch.as_tensor(mask, device=site["value"].device)
            mask = mask.reshape(mask.shape + (1,) * len(layer.event_shape))
            found = mask if found is None else found & mask
    return found


def _harmless_value(site: Any) -> Tensor:
    """The value, with masked observations replaced. A NaN among them would make every gradient NaN."""
    value = site["value"]
    if not site["is_observed"] or (kept := counted(site)) is None or isinstance(site["fn"], dist.Unit):
        return value
    support = support_of(site["fn"])
    if support.is_discrete:
        inside = torch.zeros_like(value) + (support_limits(support) or (0,))[0]
    else:
        try:
            transform = biject_to(support)
            inside = transform(value.new_zeros(transform.inverse_shape(value.shape)))
        except NotImplementedError:
            inside = value.nan_to_num(0.0)
    return torch.where(kept, value, inside)


def log_prob(site: Any, *, masked: bool = True) -> Tensor:
    distribution, value = site["fn"], _harmless_value(site)
    found = distribution.log_prob(value, *site["args"], **site["kwargs"])
    # With validation off, most densities give a finite number outside their support.
    if site["is_observed"] and (outside := _outside(distribution, value)) is not None:
        found = torch.where(outside, -math.inf, found)
    return scale_and_mask(found, site["scale"], site["mask"] if masked else None)


def _observed_support(distribution: Any) -> Constraint | None:
    """Only a transformed distribution's own is replaced: an observed angle may have any value."""
    inner = _layers(distribution)[-1]
    try:
        return support_of(inner) if _is_plainly_transformed(inner) else inner.support
    except (NotImplementedError, ValueError):
        return None


def _outside(distribution: Any, value: Tensor) -> Tensor | None:
    support, dims = _observed_support(distribution), len(distribution.event_shape)
    if isinstance(innermost(support), Image):
        outside, dims = ~innermost(support).check(value), dims - innermost(support).event_dim
    elif limits := support_limits(support):
        outside = (value < limits[0]) | (value > limits[1])
    else:
        return None
    for _ in range(dims):
        outside = outside.any(-1)
    return outside


def checks(site: Any, *, parameters: bool) -> Iterator[tuple[Tensor, Callable[[], str]]]:
    """The checks of Pyro's validation: which elements pass each, and what to say if some do not."""
    distribution = _layers(site["fn"])[-1]
    if isinstance(distribution, dist.Unit) or distribution._validate_args is False:
        return
    kind = type(distribution).__name__
    try:
        support, wanted = (
            _observed_support(distribution) or distribution.support,
            distribution.arg_constraints,
        )
    except NotImplementedError:
        return
    for name, constraint in wanted.items() if parameters else ():
        # A parameter that is absent is one that the distribution derives on demand.
        derived = isinstance(getattr(type(distribution), name, None), torch_dist.utils.lazy_property)
        # The checks of matrices branch on values; a bad one has no Cholesky factor, and gives NaN.
        simple = not constraints.is_dependent(constraint) and constraint.event_dim < 2
        if simple and (name in vars(distribution) or not derived):
            value = getattr(distribution, name)
            passed = constraint.check(value)
            yield passed, partial(_bad_parameter, site["name"], kind, name, constraint, value, passed)
    if site["is_observed"] and not constraints.is_dependent(support) and support.event_dim < 2:
        value = _harmless_value(site)
        passed = support.check(value)
        if (kept := counted(site)) is not None:
            passed = passed | ~kept.reshape(kept.shape[: kept.dim() - len(distribution.event_shape)])
        yield passed, partial(_bad_observation, site["name"], kind, support, value, passed)


def _first_failure(value: Tensor, passed: Tensor) -> str:
    value = value.expand(passed.shape) if value.dim() <= passed.dim() else value
    return ", ".join(f"{each:.4g}" for each in value[~passed][0].flatten()[:6].tolist())


def _bad_parameter(site: str, kind: str, name: str, constraint: Any, value: Tensor, passed: Tensor) -> str:
    return (
        f"Site '{site}': Expected parameter {name} of distribution {kind} to satisfy the constraint "
        f"{constraint}, but found invalid values, such as {_first_failure(value, passed)}"
    )


def _bad_observation(site: str, kind: str, support: Any, value: Tensor, passed: Tensor) -> str:
    return (
        f"An observation is outside the support: '{site}' has invalid values, such as "
        f"{_first_failure(value, passed)}. Expected value argument to be within the support ({support}) "
        f"of the distribution {kind}"
    )
