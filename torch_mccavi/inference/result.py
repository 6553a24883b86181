"""The one result type of MC-CAVI, BBVI, MCMC and NUTS."""

import itertools
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_mccavi.errors import InputError, MCCAVIError
from torch_mccavi.factors import Statistics
from torch_mccavi.inference.arguments import require_at_least
from torch_mccavi.inference.posterior import ChainPosterior, PosteriorDraws

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def element_labels(name: str, shape: Sequence[int]) -> list[str]:
    """`name`, or `name[0]`, `name[1]` and so on, in the order of `flatten`."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in itertools.product(*map(range, shape))]


class Result:
    """A finished fit. Draws, corrected standard deviations and the ELBO are computed on first use.

    Attributes:
        statistics: The average of every statistic after burn-in.
        traces: The history of the traced statistics, iterations first, burn-in included. MCMC and
            NUTS have chains as the second dimension.
        converged: A boolean tensor of the model's batch shape.
        seconds: CPU time of the fit.
    """

    def __init__(
        self,
        *,
        method: str,
        posterior: PosteriorDraws,
        statistics: Statistics,
        traces: Statistics,
        converged: Tensor,
        iterations: int,
        burn_in: int,
        seconds: float,
        seed: int,
    ) -> None:
        self.method = method
        self.statistics = statistics
        self.traces = traces
        self.converged = converged
        self.iterations = iterations
        self.burn_in = burn_in
        self.seconds = seconds
        self.seed = seed
        self._posterior = posterior

    def __repr__(self) -> str:
        converged = self.converged.tolist()
        return f"Result(method={self.method!r}, iterations={self.iterations}, converged={converged})"

    def _known(self, name: str) -> str:
        if name not in self.statistics and name not in self._posterior.pooled:
            raise InputError(f"The result has no '{name}'; it has {', '.join(self._posterior.pooled)}")
        return name

    def mean(self, name: str) -> Tensor:
        return self.statistics[name] if name in self.statistics else self._posterior.mean(self._known(name))

    def sd(self, name: str, *, corrected: bool = True) -> Tensor:
        """The posterior standard deviation. MC-CAVI's is corrected by linear response unless told not to."""
        self._known(name)
        return self._posterior.sd(name) if corrected else self._posterior.uncorrected_sd(name)

    def draws(self, count: int | None = None) -> dict[str, Tensor]:
        """Draws of each variable, of shape (count, ...). A variational fit's have its mean-field spread."""
        if count is not None:
            require_at_least(1, count=count)
        return self._posterior.draws(count)

    def elbo(self) -> float | None:
        """A Monte Carlo estimate of the evidence lower bound, or None where there is none."""
        return self._posterior.elbo()

    def summary(self, variables: Sequence[str] | None = None) -> "pd.DataFrame":
        """A row for each element: mean, sd and a central 95% interval, then the method's diagnostics."""
        import pandas as pd

        if not self.converged.all():
            warnings.warn(f"The {self.method} fit has not converged; look at its traces", stacklevel=2)
        tables = []
        for name in variables or self._posterior.pooled:
            mean, sd = self.mean(name), self.sd(name)
            stretch = (sd / self.sd(name, corrected=False)).nan_to_num(1.0)
            lower, upper = _interval(self._posterior.pooled[name], mean, stretch)
            columns = {
                "mean": mean,
                "sd": sd,
                "lower": lower,
                "upper": upper,
                **self._posterior.columns(name),
            }
            tables.append(
                pd.DataFrame(
                    {
                        label: column.detach().double().flatten().cpu().numpy()
                        for label, column in columns.items()
                    },
                    index=pd.Index(element_labels(name, mean.shape), name="parameter"),
                )
            )
        if not tables:
            raise InputError(
                "The model's factors declare no variables to summarise; read `statistics` instead"
            )
        return pd.concat(tables)

    def plot_traces(self, variables: Sequence[str] | None = None) -> "Figure":
        """A panel for each traced statistic, with burn-in shaded."""
        from torch_mccavi.inference.plots import plot_traces

        if unknown := [name for name in variables or () if name not in self.traces]:
            raise InputError(f"'{unknown[0]}' was not traced; the traces are {', '.join(self.traces)}")
        traces = {name: self.traces[name] for name in variables or self.traces}
        if not isinstance(self._posterior, ChainPosterior):
            traces = {name: trace.unsqueeze(1) for name, trace in traces.items()}
        return plot_traces(traces, burn_in=self.burn_in, title=self.method)

    def to_arviz(self) -> Any:
        """The draws as `arviz.InferenceData`; a variational fit gives one chain."""
        try:
            import arviz
        except ImportError as error:
            raise MCCAVIError("ArviZ is not installed; run: pip install 'torch-mccavi[arviz]'") from error
        data = arviz.from_dict(
            posterior={name: x.cpu().numpy() for name, x in self._posterior.chains.items()}
        )
        data.posterior.attrs.update(inference_library="torch_mccavi", method=self.method)
        return data


def _interval(draws: Tensor, mean: Tensor, stretch: Tensor) -> tuple[Tensor, Tensor]:
    """Quantiles of the draws, moved away from the mean by `stretch`.

    Quantities that keep one sign are stretched on the log scale, and those within (0, 1) on the
    logit scale, so that they stay there.
    """
    ordered = draws.double().sort(0).values
    ends = ordered[[round(share * (len(ordered) - 1)) for share in (0.025, 0.975)]]
    mean, least, most = mean.double(), ordered[0], ordered[-1]
    stretched = mean + stretch * (ends - mean)
    stretched = torch.where(least * most > 0, mean * (ends / mean) ** stretch, stretched)
    on_logit_scale = (mean.logit() + stretch * (ends.logit() - mean.logit())).sigmoid()
    lower, upper = torch.where((least > 0) & (most < 1), on_logit_scale, stretched)
    return lower, upper
