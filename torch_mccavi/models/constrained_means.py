"""The paper's Example 2: means under the hard constraint |kappa| < psi < 2.

    y[j] ~ Normal(offset + kappa[j], variance 1 / precision)
    offset ~ Normal(0, variance 10)
    kappa[j] ~ Normal(0, variance 10) truncated to (-psi[j], psi[j])
    psi[j] ~ Normal(0.05, variance 10) truncated to (0, 2)
    precision ~ Gamma(1, 1)

The paper writes ϑ for `offset` and θ for `precision`.
"""

import math

import torch
from torch import Tensor, nn
from torch.distributions import Gamma, Normal, constraints

from torch_mccavi.distributions import TruncatedNormal, sample_truncated_normal
from torch_mccavi.factors import ClosedFormFactor, ParametricFactor, SampledFactor, Statistics
from torch_mccavi.inference import LogJoint, Model, StoppingRule
from torch_mccavi.kernels import ChainState, Kernel, KernelInfo, Target
from torch_mccavi.kernels.vector import uniform_like
from torch_mccavi.models.observations import as_observations

__all__ = ["bbvi_family", "build_model", "pyro_program", "simulate", "true_means"]

_VARIANCE = 10.0
_SCALE = math.sqrt(_VARIANCE)
_PSI_LOC = 0.05
_PSI_LIMIT = 2.0
_PSI_PRIOR_MASS = 0.5 * sum(
    math.erf(gap / math.sqrt(2 * _VARIANCE)) for gap in (_PSI_LIMIT - _PSI_LOC, _PSI_LOC)
)


def true_means(size: int = 100) -> Tensor:
    """The means behind `simulate`.

    Args:
        size: The number of observations.

    Returns:
        Two periods of a sine wave about 6, of amplitude 1.5.
    """
    return 6 + 1.5 * torch.sin(-2 * math.pi + 4 * math.pi * torch.arange(size, dtype=torch.float64) / size)


def simulate(size: int = 100, *, seed: int = 0) -> Tensor:
    """Data for the paper's Example 2.

    Args:
        size: The number of observations.
        seed: Fixes the noise.

    Returns:
        `true_means(size)` plus normal noise of precision 3, in float64.
    """
    noise = torch.randn(size, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    return true_means(size) + noise / math.sqrt(3)


def _log_psi_weight(psi: Tensor) -> Tensor:
    """All that the log joint says of psi: its prior, and the normaliser of kappa's."""
    return (psi - _PSI_LOC).square() * (-0.5 / _VARIANCE) - torch.erf(psi / math.sqrt(2 * _VARIANCE)).log()


class _Offset(ClosedFormFactor):
    y: Tensor

    def __init__(self, y: Tensor) -> None:
        super().__init__("offset", y.mean())
        self.register_buffer("y", y, persistent=False)

    def forward(self, expected: Statistics) -> Normal:
        precision = 1 / _VARIANCE + len(self.y) * expected["precision"]
        loc = (self.y - expected["kappa"]).sum(-1) * expected["precision"] / precision
        return Normal(loc, precision.rsqrt(), validate_args=False)


class _Precision(ClosedFormFactor):
    y: Tensor

    def __init__(self, y: Tensor) -> None:
        super().__init__("precision", y.new_ones(()))
        self.register_buffer("y", y, persistent=False)

    def forward(self, expected: Statistics) -> Gamma:
        offset, kappa = expected["offset"], expected["kappa"]
        squares = (
            (self.y - offset.unsqueeze(-1) - kappa).square() + expected["kappa_squared"] - kappa.square()
        )
        total = squares.sum(-1) + len(self.y) * (expected["offset_squared"] - offset.square())
        return Gamma(1 + len(self.y) / 2, 1 + total / 2, validate_args=False)


class _KappaThenPsi(Kernel):
    """Gibbs for kappa, then Metropolis-Hastings for psi with a log-uniform proposal."""

    y: Tensor

    def __init__(self, y: Tensor) -> None:
        super().__init__()
        self.register_buffer("y", y, persistent=False)

    def conditional(self, expected: Statistics) -> tuple[Tensor, Tensor]:
        """The mean and precision of kappa before truncation."""
        noise_precision = expected["precision"].unsqueeze(-1)
        precision = 1 / _VARIANCE + noise_precision
        return (self.y - expected["offset"].unsqueeze(-1)) * (noise_precision / precision), precision

    def forward(
        self, state: ChainState, target: Target, generator: torch.Generator, *, adapt: bool = False
    ) -> tuple[ChainState, KernelInfo]:
        psi = state.values["psi"]
        loc, precision = self.conditional(target.expected)
        kappa = sample_truncated_normal(loc, precision.rsqrt(), -psi, psi, generator=generator)
        # The conditional of psi is close to 1 / psi above |kappa|. The paper's U(0, 2) sticks near zero.
        proposal = _PSI_LIMIT * (kappa.abs() / _PSI_LIMIT).pow(uniform_like(psi, generator))
        log_ratio = _log_psi_weight(proposal) - _log_psi_weight(psi) + (proposal / psi).log()
        accepted = uniform_like(psi, generator).log() < log_ratio
        values = {"kappa": kappa, "psi": torch.where(accepted, proposal, psi)}
        return ChainState(values), KernelInfo(accepted.to(psi.dtype).mean())


class _BoundedMeans(SampledFactor):
    kernel: _KappaThenPsi

    def __init__(self, y: Tensor, chains: int) -> None:
        super().__init__(
            {"kappa": torch.zeros_like(y), "psi": torch.ones_like(y)}, chains=chains, kernel=_KappaThenPsi(y)
        )

    def log_density(self, state: Statistics, expected: Statistics) -> Tensor:
        kappa, psi = state["kappa"], state["psi"]
        loc, precision = self.kernel.conditional(expected)
        log_density = _log_psi_weight(psi) - 0.5 * precision * (kappa - loc).square()
        return log_density.masked_fill((kappa.abs() > psi) | (psi > _PSI_LIMIT), -math.inf)


def _log_joint(y: Tensor) -> LogJoint:
    constant = -math.log(2 * math.pi * _VARIANCE) - math.log(_PSI_PRIOR_MASS)

    def log_density(values: Statistics) -> Statistics:
        offset, precision, kappa = values["offset"], values["precision"], values["kappa"]
        return {
            "offset": -0.5 * (offset.square() / _VARIANCE + math.log(2 * math.pi * _VARIANCE)),
            "precision": -precision,
            "kappa, psi": _log_psi_weight(values["psi"]) - kappa.square() / (2 * _VARIANCE) + constant,
            "y": 0.5 * ((precision / (2 * math.pi)).log() - precision * (y - offset - kappa).square()),
        }

    return LogJoint(
        log_density,
        {
            "offset": y.mean(),
            "precision": y.new_ones(()),
            "psi": torch.ones_like(y),
            "kappa": torch.zeros_like(y),
        },
        {
            "precision": constraints.positive,
            "psi": constraints.interval(0.0, _PSI_LIMIT),
            "kappa": lambda values: constraints.interval(-values["psi"], values["psi"]),
        },
    )


def build_model(y: Tensor, *, chains: int = 64) -> Model:
    """The paper's Example 2: means `offset + kappa`, under the constraint |kappa| < psi < 2.

    Args:
        y: The observations, as a vector.
        chains: How many chains sample `kappa` and `psi`.

    Returns:
        The paper's three factors, with the log joint that BBVI, NUTS and the ELBO need.

    Raises:
        InputError: If `y` is not a vector of at least 2 finite numbers.
    """
    y = as_observations(y)
    factors = {"kappa, psi": _BoundedMeans(y, chains), "offset": _Offset(y), "precision": _Precision(y)}
    model = Model(factors, log_joint=_log_joint(y))
    model.monte_carlo_size = 1
    model.stopping = StoppingRule(min_iterations=30)
    return model


def pyro_program(y: Tensor) -> None:
    """The same model in plain Pyro, for `PyroModel`.

    Args:
        y: The observations, as a vector.
    """
    import pyro
    import pyro.distributions as dist

    offset = pyro.sample("offset", dist.Normal(0.0, _SCALE))
    precision = pyro.sample("precision", dist.Gamma(1.0, 1.0))
    with pyro.plate("observations", len(y)):
        psi = pyro.sample("psi", TruncatedNormal(_PSI_LOC, _SCALE, 0.0, _PSI_LIMIT))  # type: ignore[arg-type]
        kappa = pyro.sample("kappa", TruncatedNormal(0.0, _SCALE, -psi, psi))  # type: ignore[arg-type]
        pyro.sample("y", dist.Normal(offset + kappa, precision.rsqrt()), obs=y)


class _OffsetFamily(ParametricFactor):
    def __init__(self, y: Tensor) -> None:
        super().__init__("offset")
        self.loc = nn.Parameter(y.mean())
        self.log_variance = nn.Parameter(y.new_full((), -math.log(len(y))))

    def distribution(self) -> Normal:
        return Normal(self.loc, (0.5 * self.log_variance).exp())


class _PrecisionFamily(ParametricFactor):
    def __init__(self, y: Tensor) -> None:
        super().__init__("precision")
        self.log_shape = nn.Parameter(y.new_full((), math.log(len(y) / 2)))
        # The paper's log rate must move in step with the log shape, a ridge on which AdaGrad is slow.
        self.log_mean = nn.Parameter(y.new_zeros(()))

    def distribution(self) -> Gamma:
        return Gamma(self.log_shape.exp(), (self.log_shape - self.log_mean).exp())


class _BoundedMeansFamily(ParametricFactor):
    def __init__(self, y: Tensor) -> None:
        super().__init__("kappa", "psi")
        self.kappa_loc, self.kappa_log_scale, self.psi_loc, self.psi_log_scale = (
            nn.Parameter(torch.zeros_like(y)) for _ in range(4)
        )

    def _psi(self) -> TruncatedNormal:
        return TruncatedNormal(self.psi_loc, self.psi_log_scale.exp(), 0.0, _PSI_LIMIT, validate_args=False)

    def _kappa(self, psi: Tensor) -> TruncatedNormal:
        return TruncatedNormal(self.kappa_loc, self.kappa_log_scale.exp(), -psi, psi, validate_args=False)

    def sample(self, count: int, generator: torch.Generator) -> Statistics:
        psi = self._psi().sample((count,), generator=generator)
        return {"kappa": self._kappa(psi).sample(generator=generator), "psi": psi}

    def forward(self, values: Statistics) -> Tensor:
        return self._psi().log_prob(values["psi"]) + self._kappa(values["psi"]).log_prob(values["kappa"])


def bbvi_family(y: Tensor) -> dict[str, ParametricFactor]:
    """The paper's family, in which each factor has the form of its prior.

    The global factors start with widths of the right order. From the paper's start, AdaGrad's first
    gradients are so large that its later steps are too small to finish.

    Args:
        y: The observations, as a vector.

    Returns:
        Factors by name, for the `family` of `BBVITrainer`.

    Raises:
        InputError: If `y` is not a vector of at least 2 finite numbers.
    """
    y = as_observations(y)
    return {
        "offset": _OffsetFamily(y),
        "precision": _PrecisionFamily(y),
        "kappa, psi": _BoundedMeansFamily(y),
    }
