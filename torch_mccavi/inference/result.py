"""The one result type of MC-CAVI, BBVI, MCMC and NUTS."""

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torch_mccavi.errors import InputError
from torch_mccavi.factors import Statistics
from torch_mccavi.inference.arguments import require_at_least
from torch_mccavi.inference.diagnosis import Diagnosis
from torch_mccavi.inference.export import to_inference_data
from torch_mccavi.inference.mixing import element_labels
from torch_mccavi.inference.posterior import ChainPosterior, PosteriorDraws
from torch_mccavi.inference.sizes import USUAL_DRAWS

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


_TITLES = {"mccavi": "MC-CAVI", "mcmc": "MCMC on the exact joint", "nuts": "NUTS", "bbvi": "BBVI"}


class Result:
    """A finished fit, as every trainer's `fit` returns it.

    Draws, corrected standard deviations and the ELBO are computed on first use.

    Attributes:
        method: The trainer's method: "mccavi", "mcmc", "bbvi" or "nuts".
        statistics: The average of every statistic after burn-in, with no correction.
        traces: The history of the traced statistics, iterations first, burn-in included. MCMC and
            NUTS have chains as the second dimension.
        converged: A boolean tensor of the model's batch shape.
        iterations: How many iterations were made.
        burn_in: How many of them were left out of the averages.
        seconds: CPU time of the fit.
        seed: The seed that repeats it.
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
        return (
            f"Result(method={self.method!r}, iterations={self.iterations}, converged={converged}, "
            f"answered_by={self.answered_by!r})"
        )

    @property
    def answered_by(self) -> str:
        """The method whose means and sds these are: `method`, or "mcmc" where chains replaced MC-CAVI's."""
        return self._posterior.answered_by or self.method

    def _known(self, name: str) -> str:
        if name not in self.statistics and name not in self._posterior.names:
            raise InputError(f"The result has no '{name}'; it has {', '.join(self._posterior.names)}")
        return name

    def mean(self, name: str, *, corrected: bool = True) -> Tensor:
        """The posterior mean.

        Args:
            name: A variable, or any published statistic.
            corrected: If false, MC-CAVI's mean is that of the mean-field family.

        Returns:
            A tensor of the variable's shape.

        Raises:
            InputError: If the result has no such name.
        """
        if corrected and self._posterior.reports_mean_of(name):
            return self._posterior.mean(name)
        if name in self.statistics:
            return self.statistics[name]
        return self._posterior.uncorrected_mean(self._known(name))

    def sd(self, name: str, *, corrected: bool = True) -> Tensor:
        """The posterior standard deviation.

        Args:
            name: A variable.
            corrected: If false, MC-CAVI's sd is that of the mean-field family. BBVI's is never corrected.

        Returns:
            A tensor of the variable's shape; NaN, with a warning, if the correction cannot be made.

        Raises:
            InputError: If the result has no such name.
        """
        self._known(name)
        return self._posterior.sd(name) if corrected else self._posterior.uncorrected_sd(name)

    def draws(self, count: int | None = None, *, corrected: bool = True) -> dict[str, Tensor]:
        """Joint draws. MC-CAVI's are from the exact joint, or for a large model from its answer.

        Args:
            count: How many; by default those that the result holds.
            corrected: If false, MC-CAVI's draws are from the mean-field family, as BBVI's always are.

        Returns:
            Each variable, of shape (count, ...).

        Raises:
            InputError: If `count` is below 1.
        """
        if count is not None:
            require_at_least(1, count=count)
        return self._posterior.draws(count) if corrected else self._posterior.uncorrected_draws(count)

    def elbo(self) -> float | None:
        """A Monte Carlo estimate of the evidence lower bound.

        Returns:
            The estimate. It is None for MCMC and NUTS, without a log joint, or where a sampled factor is
                too large for importance sampling to find its normaliser.
        """
        return self._posterior.elbo()

    def summary(self, variables: str | Sequence[str] | None = None) -> "pd.DataFrame":
        """A table of the posterior. It warns if the fit has not converged.

        Args:
            variables: One name or several; by default all.

        Returns:
            A row for each element, with `mean`, `sd`, and the central 95% interval from `lower` to
                `upper`. Variational fits add `sd_mean_field`; MCMC and NUTS add `r_hat` and `ess`. The
                corner of the printed table says which method answered.

        Raises:
            InputError: If a name is unknown, or the factors declare no variables.
        """

        def columns(name: str) -> Statistics:
            moments = {"mean": self.mean(name), "sd": self.sd(name)}
            lower, upper = self._posterior.interval(name)
            return {**moments, "lower": lower, "upper": upper, **self._posterior.columns(name)}

        if not self.converged.all():
            warnings.warn(
                f"The {self.method} fit has not converged; see diagnose() and its traces", stacklevel=2
            )
        return self._table(variables, columns)

    def diagnose(self, variables: str | Sequence[str] | None = None) -> Diagnosis:
        """Check the answer against chains on the exact joint, and say what is wrong and what to try.

        Args:
            variables: The names to put in its table; by default all.

        Returns:
            An object that prints as a verdict. `ok` is true if there are no `problems`, and `notes` are
                what else to know. `table` has the reported, exact and mean-field moments, R-hat and the
                effective sample size.

        Raises:
            InputError: If a name is unknown.
        """

        def columns(name: str) -> Statistics:
            return {"mean": self.mean(name), "sd": self.sd(name), **self._posterior.diagnostic_columns(name)}

        table = self._table(variables, columns)
        problems, notes = self._posterior.diagnosis()
        if not problems and not self.converged.all():
            problems.append("The fit stopped before it had converged; allow it more iterations or time")
        return Diagnosis(table, tuple(problems), tuple(notes))

    def _table(
        self, variables: str | Sequence[str] | None, columns: Callable[[str], Statistics]
    ) -> "pd.DataFrame":
        import pandas as pd

        tables = []
        for name in _as_names(variables) or self._posterior.names:
            found = columns(name)
            tables.append(
                pd.DataFrame(
                    {
                        label: column.detach().double().flatten().cpu().numpy()
                        for label, column in found.items()
                    },
                    index=pd.Index(element_labels(name, found["mean"].shape), name="parameter"),
                )
            )
        if not tables:
            raise InputError(
                "The model's factors declare no variables to summarise; read `statistics` instead"
            )
        title = _TITLES.get(self.answered_by, self.answered_by) + ", unchecked" * self._posterior.unchecked
        return pd.concat(tables).rename_axis(columns=f"by {title}")

    def plot_traces(self, variables: str | Sequence[str] | None = None) -> "Figure":
        """Plot the course of the fit.

        Args:
            variables: One traced statistic or several; by default all.

        Returns:
            A matplotlib figure with a panel for each, and burn-in shaded.

        Raises:
            InputError: If one was not traced.
        """
        from torch_mccavi.inference.plots import plot_traces

        variables = _as_names(variables)
        if unknown := [name for name in variables if name not in self.traces]:
            raise InputError(f"'{unknown[0]}' was not traced; the traces are {', '.join(self.traces)}")
        traces = {name: self.traces[name] for name in variables or self.traces}
        if not isinstance(self._posterior, ChainPosterior):
            traces = {name: trace.unsqueeze(1) for name, trace in traces.items()}
        return plot_traces(traces, burn_in=self.burn_in, title=self.method)

    def to_arviz(self, *, log_likelihood: str | Sequence[str] | None = None) -> Any:
        """Export the draws. It needs the `arviz` extra. A variational fit gives one chain of up to 2,000.

        Args:
            log_likelihood: The terms of the log joint to export pointwise; by default a Pyro model's
                observed sites.

        Returns:
            `arviz.InferenceData`, or a `DataTree` under ArviZ 1.x.
        """
        posterior = self._posterior
        chains = posterior.chains
        if not isinstance(posterior, ChainPosterior):
            count = min((len(value) for value in posterior.pooled.values()), default=1)
            count = min(count, USUAL_DRAWS)
            chains = {name: value.unsqueeze(0) for name, value in posterior.draws(count).items()}
        terms = None if log_likelihood is None else _as_names(log_likelihood)
        return to_inference_data(chains, posterior.log_joint, terms, self.method)


def _as_names(variables: str | Sequence[str] | None) -> list[str]:
    return [variables] if isinstance(variables, str) else list(variables or ())
