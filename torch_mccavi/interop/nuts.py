"""Pyro's NUTS as a comparator, returning the same result type as the other trainers."""

import time
from collections.abc import Callable, Mapping, Sequence

import pyro
import torch
from pyro.infer import NUTS
from torch import Tensor

from torch_mccavi.distributions.sampling import seeded
from torch_mccavi.errors import InputError, ModelError
from torch_mccavi.factors import Statistics
from torch_mccavi.inference import Model, Result
from torch_mccavi.inference.arguments import require_at_least
from torch_mccavi.inference.density.log_joint import LogJoint
from torch_mccavi.inference.posterior import ChainPosterior
from torch_mccavi.inference.trainers.base import choose_seed
from torch_mccavi.inference.trainers.callbacks import Callback, progress_bar, run_callbacks
from torch_mccavi.kernels.vector import pack, unpack


class NUTSTrainer:
    """Pyro's No-U-Turn sampler, in unconstrained space.

    Supports are applied afresh at every evaluation, so they may depend on other variables.

    Args:
        model: A model with a log joint, or a log-density of the unconstrained tensors in `initial`.
        initial: The start, for a bare log-density only.
        draws: Iterations after burn-in, for each chain.
        burn_in: Iterations of warm-up.
        chains: How many chains. They all have the same start.
        dense_mass: Learn a full mass matrix, and not only its diagonal.
        adapt_mass: Learn the mass matrix during warm-up.
        inverse_mass: A guess at the posterior covariance of the flattened `initial`, or its
            diagonal. NUTS runs in the coordinates that it whitens.
        max_tree_depth: The most doublings of a trajectory.
        target_acceptance: The acceptance rate at which the step size aims.
        transform: Maps one draw to the quantities to keep.
        callbacks: Called with the trainer after each iteration. True stops the fit.
        progress: Show a progress bar.
        seed: Fixes the result. By default one is drawn, and kept in `Result.seed`.

    Attributes:
        iteration (int): How many iterations are complete.
        seconds (float): CPU time spent in `fit`.

    Raises:
        ModelError: If there is no log joint, or a variable is discrete.
        InputError: If an option is out of range, or `inverse_mass` is no covariance of the right size.
    """

    method = "nuts"

    def __init__(
        self,
        model: Model | Callable[[Statistics], Tensor],
        initial: Mapping[str, Tensor] | None = None,
        *,
        draws: int = 500,
        burn_in: int = 500,
        chains: int = 1,
        dense_mass: bool = False,
        adapt_mass: bool = True,
        inverse_mass: Tensor | None = None,
        max_tree_depth: int = 10,
        target_acceptance: float = 0.8,
        transform: Callable[[Statistics], Statistics] | None = None,
        callbacks: Sequence[Callback] = (),
        progress: bool = False,
        seed: int | None = None,
    ) -> None:
        require_at_least(1, draws=draws, chains=chains, max_tree_depth=max_tree_depth)
        require_at_least(0, burn_in=burn_in)
        self.log_joint = _log_joint_of(model, initial)
        if discrete := [name for name, variable in self.log_joint.variables.items() if variable.discrete]:
            raise ModelError(f"NUTS cannot move the discrete variable '{discrete[0]}'; use MC-CAVI or MCMC")
        self.draws, self.burn_in, self.chains = draws, burn_in, chains
        self.transform, self.callbacks, self.progress = transform, callbacks, progress
        self.iteration, self.seconds = 0, 0.0
        self.seed = choose_seed(seed)
        self.divergences = 0
        """Divergent transitions after burn-in, over all chains."""
        self._like = {name: value.unsqueeze(0) for name, value in self.log_joint.start.items()}
        self._origin = pack(self._like, torch.Size([1]))[0]
        self._root = _whitening(inverse_mass, len(self._origin))
        self._options = {
            "full_mass": dense_mass,
            "adapt_mass_matrix": adapt_mass,
            "max_tree_depth": max_tree_depth,
            "target_accept_prob": target_acceptance,
        }

    def _free(self, white: Tensor) -> Statistics:
        if self._root is not None:
            white = self._root @ white if self._root.dim() == 2 else self._root * white
        return {
            name: value[0] for name, value in unpack((self._origin + white).unsqueeze(0), self._like).items()
        }

    def _potential(self, position: Statistics) -> Tensor:
        terms = self.log_joint.evaluate_one(self._free(position["white"]), {}).terms
        return -torch.stack([term.sum() for term in terms.values()]).sum()

    @property
    def done(self) -> bool:
        return self.iteration >= self.burn_in + self.draws

    def _kept(self, position: Statistics) -> Statistics:
        with torch.no_grad():
            values = self.log_joint.evaluate_one(self._free(position["white"]), {}, ()).values
            return values if self.transform is None else self.transform(values)

    def _visit(self, callbacks: Sequence[Callback]) -> list[list[Statistics]]:
        """The chains advance together, so that a callback can stop them all at one length."""
        clock = time.process_time()
        kernels = [NUTS(potential_fn=self._potential, **self._options) for _ in range(self.chains)]
        positions = [{"white": torch.zeros_like(self._origin)} for _ in kernels]
        for kernel, position in zip(kernels, positions, strict=True):
            kernel.initial_params = position
            kernel.setup(self.burn_in)
        visited = []
        self.iteration = 0
        while not self.done:
            positions = [kernel.sample(position) for kernel, position in zip(kernels, positions, strict=True)]
            visited.append([self._kept(position) for position in positions])
            self.iteration += 1
            self.seconds = time.process_time() - clock
            if run_callbacks(callbacks, self):
                break
        self.divergences = 0
        if self.iteration > self.burn_in:
            self.divergences = sum(len(kernel.diagnostics()["divergences"]) for kernel in kernels)
        return visited

    def fit(self) -> Result:
        """Run from the start. Unlike the other trainers, this one cannot resume.

        Returns:
            The draws after warm-up, with their diagnostics.
        """
        with (
            seeded(self.seed, self._origin.device),
            pyro.validation_enabled(False),
            torch.enable_grad(),
            progress_bar(self.method, self.burn_in + self.draws, shown=self.progress) as bar,
        ):
            visited = self._visit([*self.callbacks, *bar])
        traces = {
            name: torch.stack([torch.stack([values[name] for values in chains]) for chains in visited])
            for name in visited[0][0]
        }
        if self.transform is None:
            self.log_joint.validate({name: trace[self.iteration // 2 :, 0] for name, trace in traces.items()})
        burn_in = self.burn_in if self.iteration > self.burn_in else self.iteration // 2
        posterior = ChainPosterior(None, {name: x[burn_in:].transpose(0, 1) for name, x in traces.items()})
        posterior.log_joint = self.log_joint if self.transform is None else None
        return Result(
            method=self.method,
            posterior=posterior,
            statistics={name: posterior.mean(name) for name in traces},
            traces=traces,
            converged=posterior.mixed(torch.Size()) & (self.iteration > self.burn_in),
            iterations=self.iteration,
            burn_in=burn_in,
            seconds=self.seconds,
            seed=self.seed,
        )


def _log_joint_of(
    model: Model | Callable[[Statistics], Tensor], initial: Mapping[str, Tensor] | None
) -> LogJoint:
    if not isinstance(model, Model):
        if initial is None:
            raise ModelError("A log-density needs `initial` values; wrap a Pyro model in PyroModel")
        return LogJoint(model, initial)
    if model.log_joint is None:
        raise ModelError("NUTS needs the model's log joint; pass log_joint=LogJoint(...) to Model")
    if initial is not None:
        raise ModelError("A model brings its own start; give `initial` to the model instead")
    return model.log_joint


def _whitening(inverse_mass: Tensor | None, size: int) -> Tensor | None:
    if inverse_mass is None:
        return None
    if inverse_mass.shape not in ((size,), (size, size)):
        raise InputError(
            f"inverse_mass has shape {tuple(inverse_mass.shape)}, but there are {size} coordinates"
        )
    if inverse_mass.dim() == 1:
        root, failed = inverse_mass.double().sqrt(), ~(inverse_mass > 0).all()
    else:
        root, failed = torch.linalg.cholesky_ex(inverse_mass.double())
    if failed:
        raise InputError("inverse_mass must be positive definite")
    return root
