"""The seeding, clock, callbacks, traces and checkpoints that the iterative trainers share."""

import copy
import itertools
import secrets
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import ClassVar

import torch
from torch import Tensor

from torch_mccavi.errors import InputError, ModelError
from torch_mccavi.factors import Statistics
from torch_mccavi.inference.arguments import require_at_least
from torch_mccavi.inference.model import Model
from torch_mccavi.inference.result import Result
from torch_mccavi.inference.trainers import checkpoint
from torch_mccavi.inference.trainers.callbacks import Callback, progress_bar, run_callbacks


def make_generator(device: torch.device, seed: int) -> torch.Generator:
    # Meta and fake tensors have no generator of their own, and accept the CPU's.
    usable = device.type not in ("meta", "cuda") or (device.type == "cuda" and torch.cuda.is_available())
    return torch.Generator(device if usable else "cpu").manual_seed(seed)


def choose_seed(seed: int | None) -> int:
    if seed is not None and not 0 <= seed < 2**63:
        raise InputError(f"seed must be between 0 and 2**63 - 1, not {seed}")
    return secrets.randbits(32) if seed is None else seed


class Trainer:
    """Subclasses define the start, the loop and the result."""

    method: ClassVar[str]

    def __init__(
        self,
        model: Model,
        *,
        max_iterations: int,
        burn_in: int,
        seed: int | None,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
        callbacks: Sequence[Callback],
        progress: bool,
        in_place: bool,
    ) -> None:
        if not isinstance(model, Model):
            raise ModelError(
                f"A trainer takes a Model, PyroModel or LogDensityModel, not a {type(model).__name__}"
            )
        require_at_least(1, max_iterations=max_iterations)
        require_at_least(0, burn_in=burn_in)
        if device is not None and torch.device(device).type == "cuda" and not torch.cuda.is_available():
            raise InputError(
                f"Device '{device}' was asked for, but this installation of torch sees no CUDA device"
            )
        self.model = model if in_place else copy.deepcopy(model)
        if device is not None or dtype is not None:
            self.model.to(device=device, dtype=dtype)
        first = next(itertools.chain(self.model.buffers(), self.model.parameters()), None)
        self.device = torch.device(device or "cpu") if first is None else first.device
        self.seed = choose_seed(seed)
        self.generator = make_generator(self.device, self.seed)
        self.max_iterations = max_iterations
        self.burn_in = burn_in
        self.callbacks = list(callbacks)
        self.progress = progress
        self.iteration = 0
        """How many iterations are complete."""
        self.seconds = 0.0
        """CPU time spent in `fit`."""
        self.statistics: dict[str, Tensor] = {}
        """The latest value of every statistic."""
        self._traces: dict[str, list[Tensor]] = {}
        self._stopped = False
        self.checking: float | None = None
        """During the check on the exact joint, the share of its budget that is spent."""
        self._latest: Result | None = None

    @property
    def done(self) -> bool:
        return self._stopped or self.iteration >= self.max_iterations

    def fit(self) -> Result:
        """Iterate until done, carrying on from wherever the trainer stands. After Ctrl-C, see `result`.

        Returns:
            The fit. Look at its `converged` before you use it.

        Raises:
            ModelError: If a factor gives NaN, starts outside its support or has a wrong shape.
        """
        with torch.no_grad(), progress_bar(self.method, self.max_iterations, shown=self.progress) as bar:
            clock, callbacks, self._latest = time.process_time() - self.seconds, [*self.callbacks, *bar], None
            try:
                if self.iteration == 0:
                    self._start()
                self._run(self._iterations(callbacks, clock))
                self._finish(callbacks, clock)
            except KeyboardInterrupt as interrupt:
                self.seconds = time.process_time() - clock
                interrupt.add_note("The trainer's result() has the fit so far.")
                raise
            return self.result()

    def result(self) -> Result:
        """What `fit` returned last. If it was interrupted: the fit so far, marked as not converged.

        Raises:
            InputError: If no iteration is complete.
        """
        if self._latest is None:
            if not self.iteration:
                raise InputError("There is no result yet: not one iteration is complete")
            with torch.no_grad():
                self._latest = self._result()
            self._latest.converged = torch.zeros_like(self._latest.converged)
        return self._latest

    def _finish(self, callbacks: Sequence[Callback], clock: float) -> None:
        self._latest = self._result()

    def _iterations(self, callbacks: Sequence[Callback], clock: float) -> Iterator[int]:
        """The number of each iteration to make. The loop counts it by adding one to `iteration`."""
        while not self.done:
            yield self.iteration
            self.seconds = time.process_time() - clock
            if run_callbacks(callbacks, self):
                return

    def _start(self) -> None:
        """Called before the first iteration."""

    def _run(self, iterations: Iterator[int]) -> None:
        raise NotImplementedError

    def _result(self) -> Result:
        raise NotImplementedError

    def _record(self, values: Statistics) -> None:
        for name, trace in self._traces.items():
            trace.append(values[name].clone())

    def _stacked_traces(self, start: int = 0) -> dict[str, Tensor]:
        return {name: torch.stack(trace[start:]) for name, trace in self._traces.items() if trace[start:]}

    def state_dict(self) -> dict[str, Tensor]:
        """All that a trainer built with the same arguments needs to carry on bit for bit."""
        counters = [self.iteration, self.burn_in, self.seed, self._stopped]
        state = {
            "format_version": torch.tensor(checkpoint.FORMAT_VERSION),
            f"method/{self.method}": torch.tensor(True),
            "counters": torch.tensor(counters),
            "seconds": torch.tensor(self.seconds, dtype=torch.float64),
            "generator": self.generator.get_state(),
            **checkpoint.prefixed("model", self.model.state_dict()),
            **checkpoint.prefixed("statistics", self.statistics),
            # Numbered, because safetensors does not keep the order of keys.
            **{
                f"traces/{index:06}{name}": trace
                for index, (name, trace) in enumerate(self._stacked_traces().items())
            },
            **self._own_state(),
        }
        return {key: value.detach().clone() for key, value in state.items()}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Carry on from a saved state. A change of data or options is not detected.

        Args:
            state: What `state_dict` returned.

        Raises:
            InputError: If it is of another method, another model or a later format.
        """
        if "format_version" not in state:
            raise InputError("This is not a trainer's checkpoint: it has no format version")
        if int(state["format_version"]) != checkpoint.FORMAT_VERSION:
            raise InputError(
                f"The checkpoint has format {int(state['format_version'])}, and this release reads format "
                f"{checkpoint.FORMAT_VERSION}; upgrade torch-mccavi"
            )
        if f"method/{self.method}" not in state:
            raise InputError(f"The checkpoint was not written by a trainer of method '{self.method}'")
        self.iteration, self.burn_in, self.seed, stopped = state["counters"].tolist()
        self._stopped = bool(stopped)
        self.seconds = float(state["seconds"])
        self.generator.set_state(state["generator"].cpu())
        state = {key: value.to(self.device) for key, value in state.items()}
        self.statistics = checkpoint.section("statistics", state)
        traces = checkpoint.section("traces", state)
        self._traces = {key[6:]: list(traces[key]) for key in sorted(traces)}
        self.model.adopt_layout(checkpoint.section("model", state))
        checkpoint.load_module(self.model, checkpoint.section("model", state), self.device)
        self._load_own_state(state)

    def _own_state(self) -> dict[str, Tensor]:
        return {}

    def _load_own_state(self, state: Mapping[str, Tensor]) -> None:
        pass

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write `state_dict()` atomically, as safetensors.

        Args:
            path: The file to write.
            overwrite: Replace the file if it exists.

        Raises:
            InputError: If it exists and `overwrite` is false.
        """
        checkpoint.write(path, self.state_dict(), overwrite=overwrite)

    def load(self, path: str | Path) -> None:
        """Carry on from a checkpoint file.

        Args:
            path: A file that `save` or `Checkpoint` wrote.

        Raises:
            InputError: If it cannot be read, or is of another method, another model or a later format.
        """
        state = checkpoint.read(path)
        try:
            self.load_state_dict(state)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
