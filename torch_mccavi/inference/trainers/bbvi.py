"""Black-box variational inference."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import torch
from torch import Tensor, nn

from torch_mccavi.errors import InputError, ModelError
from torch_mccavi.factors import ParametricFactor, Statistics, Step
from torch_mccavi.factors.base import first_two_powers
from torch_mccavi.inference.automatic.grouping import group_variables
from torch_mccavi.inference.automatic.model import factor_label
from torch_mccavi.inference.density.log_joint import LogJoint
from torch_mccavi.inference.density.start import GaussianStart, find_start
from torch_mccavi.inference.density.structure import Structure
from torch_mccavi.inference.model import Model
from torch_mccavi.inference.posterior import VariationalPosterior
from torch_mccavi.inference.sizes import USUAL_DRAWS
from torch_mccavi.inference.stopping import StoppingRule
from torch_mccavi.inference.trainers import checkpoint
from torch_mccavi.inference.trainers.callbacks import Callback
from torch_mccavi.inference.trainers.schedules import Schedule
from torch_mccavi.inference.trainers.score import Family, draw_family, estimate_gradient, row_sums, scores
from torch_mccavi.inference.trainers.variational import VariationalTrainer


def _adagrad(parameters: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
    return torch.optim.Adagrad(parameters, lr=0.5)


class _UnconstrainedNormal(ParametricFactor):
    """Independent Gaussians, measured in the start's scales so that one step size suits them all."""

    unconstrained = True

    def __init__(self, variables: Sequence[str], start: GaussianStart, units: torch.Size) -> None:
        super().__init__(*variables)
        self.origins = [(start.loc[name], start.scale[name]) for name in variables]
        self.shift = nn.ParameterList(torch.zeros_like(loc) for loc, _ in self.origins)
        self.widening = nn.ParameterList(torch.zeros_like(loc) for loc, _ in self.origins)
        self.units = units

    def _gaussians(self) -> GaussianStart:
        found = GaussianStart({}, {}, {})
        for index, (name, (loc, scale)) in enumerate(zip(self.variables, self.origins, strict=True)):
            found.loc[name], found.scale[name] = (
                loc + scale * self.shift[index],
                scale * self.widening[index].exp(),
            )
        return found

    def sample(self, count: int, generator: torch.Generator) -> Statistics:
        return self._gaussians().draw(count, generator)

    def forward(self, values: Statistics) -> Tensor:
        loc, scale, *_ = self._gaussians()
        parts = [
            torch.distributions.Normal(loc[name], scale[name]).log_prob(values[name])
            for name in self.variables
        ]
        return torch.stack([part.reshape(*self.units, -1).sum(-1) for part in parts]).sum(0)


def _complete_family(structure: Structure, given: Family) -> dict[str, ParametricFactor]:
    joint = structure.log_joint
    written = [list(factor.variables) for factor in given.values()]
    family = copy.deepcopy(dict(given))
    missing = [group for group in group_variables(structure, written) if group not in written]
    start = find_start(joint) if missing else GaussianStart({}, {}, {})
    for group in missing:
        if any(joint.variables[name].discrete or any(name in own for own in written) for name in group):
            raise ModelError(
                f"BBVI has no default family for {', '.join(group)}; give one factor for it in `family`"
            )
        family[factor_label(group)] = _UnconstrainedNormal(group, start, structure.blanket(group).units)
    return family


class ParametricPosterior(VariationalPosterior):
    log_joint: LogJoint

    def __init__(self, model: Model, log_joint: LogJoint, family: Family, seed: int) -> None:
        super().__init__(model, seed, log_joint.device)
        self.log_joint, self.family = log_joint, family

    def _sample(self, count: int, generator: torch.Generator) -> Statistics:
        values = draw_family(self.log_joint, self.family, count, generator)[1].values
        return {name: values[name] for name in self.log_joint.variables}

    def elbo(self) -> float:
        with torch.no_grad():
            draws, evaluation = draw_family(self.log_joint, self.family, USUAL_DRAWS, self._generator(3))
            log_q = {name: scores(factor, draws[name])[0] for name, factor in self.family.items()}
            return float((row_sums(evaluation.terms) - row_sums(log_q)).mean())


class BBVITrainer(VariationalTrainer):
    """Black-box variational inference: follow score-function gradients of the ELBO.

    The parameters are averaged after burn-in. The gradient is unbiased with or without either way of
    reducing its variance.

    Args:
        model: Its `log_joint` is the target.
        family: Parametric factors by name. Variables left out get Gaussians in unconstrained space.
        schedule: The number of draws an iteration, or a function from the iteration to it.
        max_iterations: The most gradient steps, burn-in included.
        burn_in: By default half of `max_iterations`.
        rao_blackwell: Keep, for each factor and unit, only the terms that involve it.
        control_variates: Subtract a leave-one-out baseline. It needs 2 draws an iteration or more.
        optimizer: Builds a torch optimiser from the parameters; by default AdaGrad with rate 0.5.
        stopping: A rule that may end the fit before `max_iterations`.
        trace: The statistics whose history is kept; by default the variables of up to 1,000 elements.
        callbacks: Called with the trainer after each iteration. True stops the fit.
        progress: Show a progress bar.
        seed: Fixes the result. By default one is drawn, and kept in `Result.seed`.

    Attributes:
        family: A copy of the given factors, with the default ones added.

    Raises:
        ModelError: If the model has a batch or no log joint, or a discrete variable has no family.
        InputError: If an option is out of range.
    """

    method = "bbvi"

    def __init__(
        self,
        model: Model,
        family: Family | None = None,
        *,
        schedule: Schedule | int = 32,
        max_iterations: int = 1000,
        burn_in: int | None = None,
        rao_blackwell: bool = True,
        control_variates: bool = True,
        optimizer: Callable[[list[nn.Parameter]], torch.optim.Optimizer] = _adagrad,
        stopping: StoppingRule | None = None,
        trace: Sequence[str] | None = None,
        callbacks: Sequence[Callback] = (),
        progress: bool = False,
        seed: int | None = None,
    ) -> None:
        super().__init__(
            model,
            schedule=schedule,
            max_iterations=max_iterations,
            burn_in=burn_in,
            usual_burn_in=max_iterations // 2,
            stopping=stopping,
            check_every=10,
            trace=trace,
            seed=seed,
            device=None,
            dtype=None,
            callbacks=callbacks,
            progress=progress,
            in_place=True,  # Only its log joint is read.
        )
        if model.log_joint is None or model.batch_shape:
            raise ModelError(
                "BBVI needs a model with a log joint and no batch; pass log_joint=LogJoint(...) to Model"
            )
        with torch.no_grad():
            self._structure = Structure(model.log_joint)
            self.family = _complete_family(self._structure, family or {})
        self._module = nn.ModuleDict(self.family)
        self._parameters = {
            name: value for name, value in self._module.named_parameters() if value.requires_grad
        }
        self.rao_blackwell, self.control_variates = rao_blackwell, control_variates
        self.optimizer = optimizer(list(self._parameters.values()))

    def _estimate(self, count: int) -> tuple[dict[str, Tensor], Statistics, Tensor]:
        if self.control_variates and count < 2:
            raise InputError("Control variates need at least 2 draws an iteration")
        switches = {"rao_blackwell": self.rao_blackwell, "control_variates": self.control_variates}
        with torch.no_grad():
            return estimate_gradient(self._structure, self.family, count, self.generator, **switches)

    def gradient(self, draws: int) -> dict[str, Tensor]:
        """One estimate of the ELBO's gradient at the current parameters.

        Args:
            draws: How many draws it rests on.

        Returns:
            The gradient of each parameter, under the name `factor.parameter`.
        """
        return self._estimate(draws)[0]

    def _run(self, iterations: Iterator[int]) -> None:
        for step in map(self._step, iterations):
            self._ascend(step)
            if not step.burn_in:
                self._average.add(self.statistics, weight=step.size)
            self._count_iteration()
            self._stopped = self._check_is_due and self._has_converged()

    def _ascend(self, step: Step) -> None:
        gradients, values, log_ratio = self._estimate(step.size)
        for name, parameter in self._parameters.items():
            parameter.grad = -gradients[name]
        self.optimizer.step()
        observed = {name: values[name].double() for name in self._structure.log_joint.variables} | {
            "elbo": log_ratio
        }
        self.statistics = {name: value.mean(0) for name, value in first_two_powers(observed).items()}
        self.statistics |= {name: value.detach() for name, value in self._parameters.items()}

    def _traced(self) -> list[str]:
        return [*super()._traced(), *(["elbo"] if self._wanted is None else [])]

    def _posterior(self, averages: Statistics) -> ParametricPosterior:
        family = copy.deepcopy(self.family)
        nn.ModuleDict(family).load_state_dict(
            {name: averages[name] for name in self._parameters}, strict=False
        )
        return ParametricPosterior(self.model, self._structure.log_joint, family, self.seed)

    def _own_state(self) -> dict[str, Tensor]:
        moments = {
            f"{index}/{key}": torch.as_tensor(value)
            for index, state in self.optimizer.state_dict()["state"].items()
            for key, value in state.items()
            if value is not None
        }
        own = checkpoint.prefixed("family", self._module.state_dict()) | checkpoint.prefixed(
            "optimizer", moments
        )
        rates = torch.tensor(
            [float(group["lr"]) for group in self.optimizer.param_groups], dtype=torch.float64
        )
        return super()._own_state() | own | {"learning_rates": rates}

    def _load_own_state(self, state: Mapping[str, Tensor]) -> None:
        super()._load_own_state(state)
        checkpoint.load_module(self._module, checkpoint.section("family", state), self.device)
        moments: dict[int, dict[str, Tensor]] = {}
        for path, value in checkpoint.section("optimizer", state).items():
            index, key = path.split("/")
            moments.setdefault(int(index), {})[key] = value
        self.optimizer.load_state_dict({**self.optimizer.state_dict(), "state": moments})
        for group, rate in zip(self.optimizer.param_groups, state["learning_rates"].tolist(), strict=True):
            group["lr"] = rate
