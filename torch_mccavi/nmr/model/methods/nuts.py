"""The NMR posterior as a smooth density of unconstrained tensors, for NUTS.

ψ and τ are integrated out in closed form, which leaves the distribution of everything else unchanged and
removes the hard bound. The box on the template parameters is met by a smooth map.
"""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from torch_mccavi.factors import Statistics
from torch_mccavi.nmr.model.factors.closed_form import NOISE_RATE, NOISE_SHAPE
from torch_mccavi.nmr.model.posterior import bound
from torch_mccavi.nmr.model.posterior.collapsed import Posterior
from torch_mccavi.nmr.model.posterior.uncertainty import collapsed_factor
from torch_mccavi.nmr.model.signal.linearisation import Linearisation
from torch_mccavi.nmr.model.signal.templates import metabolite_signal


class SmoothPosterior:
    """One spectrum's posterior, in coordinates where it is near a standard normal around `start`."""

    def __init__(self, posterior: Posterior, start: Tensor) -> None:
        self.posterior, self._start = posterior, start
        problem, prior = posterior.problem, posterior.prior
        linear = Linearisation(problem, start)
        precision = posterior.shrinkage.fixed_point(
            problem.transform.forward(problem.data - linear.signal), steps=4
        )
        self._share = 1 / (1 + precision)
        identity = torch.eye(start.shape[1], dtype=torch.float64, device=start.device)[None]
        self._root = (
            collapsed_factor(posterior, linear, 1 - self._share).backward(identity).mT.to(start.dtype)
        )
        self._upper = prior.upper.clamp_max(1e6 * prior.precision.rsqrt())
        self._softness = torch.minimum(self._root.norm(dim=2), self._upper - prior.lower) / 4

    def initial(self) -> dict[str, Tensor]:
        return {
            "templates": torch.zeros_like(self._start),
            "wavelets": torch.zeros_like(self._share),
            "noise": torch.zeros_like(self.posterior.problem.spacing),
        }

    def _unpack(self, free: Statistics) -> tuple[dict[str, Tensor], Tensor, Tensor]:
        problem, lower, soft = self.posterior.problem, self.posterior.prior.lower, self._softness
        unbounded = self._start + (self._root @ free["templates"][..., None])[..., 0]
        above, beyond = (unbounded - lower) / soft, (unbounded - self._upper) / soft
        parameters = lower + soft * (softplus(above) - softplus(beyond))
        # The map's derivative, sigmoid(above) - sigmoid(beyond), is a constant times this product.
        log_jacobian = (logsigmoid(above) + logsigmoid(-beyond)).sum()
        signal = metabolite_signal(problem, parameters)
        residual = problem.transform.forward(problem.data - signal)
        values = {
            "parameters": parameters,
            "concentration": problem.split(parameters)[0],
            "signal": signal,
            # Shearing the wavelets along with the templates has a constant Jacobian.
            "wavelet": self._share * residual + self._share.sqrt() * free["wavelets"],
            "noise_precision": (free["noise"] / problem.data.shape[1] ** 0.5).exp(),
        }
        return values, residual, log_jacobian

    def constrain(self, free: Statistics) -> dict[str, Tensor]:
        return self._unpack(free)[0]

    def log_density(self, free: Statistics) -> Tensor:
        posterior = self.posterior
        values, residual, log_jacobian = self._unpack(free)
        theta, wavelet = values["noise_precision"][:, None], values["wavelet"]
        rate = posterior.shrinkage.posterior_rate(theta * wavelet.square())
        signal = posterior.problem.transform.inverse(wavelet)
        return (
            ((NOISE_SHAPE + wavelet.shape[1]) * theta.log() - NOISE_RATE * theta / 2).sum()
            - (theta * (residual - wavelet).square()).sum() / 2
            - posterior.shrinkage.shape * rate.log().sum()
            + bound.log_weight(signal, posterior.bound_level, theta * posterior.bound_precision).sum()
            + posterior.prior.log_density(values["parameters"]).sum()
            + log_jacobian
        )
