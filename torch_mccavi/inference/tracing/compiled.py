"""Functions of tensors, recorded for each shape of their inputs and replayed as straight-line code."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_mccavi.inference.tracing.cost import SECONDS_A_CALL, nominal_seconds
from torch_mccavi.inference.tracing.graph import Node, Operand, ancestors, name_of, unchanged
from torch_mccavi.inference.tracing.recorder import Recorder, Untraceable

Tensors = Mapping[str, Tensor]

# These take the same arguments as their operators, and are called in two thirds of the time.
_FAST_BINDINGS = {
    **{name: getattr(Tensor, name) for name in ("expand", "reshape", "select", "permute", "masked_fill")},
    **{name: getattr(torch, name) for name in ("add", "sub", "mul", "div", "neg", "pow", "exp", "log")},
    **{name: getattr(torch, name) for name in ("sum", "where", "gather", "logsumexp", "stack", "cat")},
}


class _Replay(NamedTuple):
    run: Callable[..., Sequence[Tensor]]
    outputs: list[str]
    seconds: float


class Compiled:
    """`function`, from named tensors to named tensors. It may use vmap and autograd, but no randomness.

    If it is not `traceable` it is simply called, and `cost(rows)` says what that takes. If its constants
    are on the device `home`, it is recorded there in double precision, and replayed on the device and in
    the precision of its first input.
    """

    def __init__(
        self,
        function: Callable[[Tensors], Tensors],
        *,
        traceable: bool,
        cost: Callable[[int], float],
        home: torch.device | None = None,
    ) -> None:
        self.function, self._traceable, self._cost, self._home = function, traceable, cost, home
        self._replays: dict[Any, _Replay | None] = {}
        self.seconds = 0.0
        """The nominal cost of the latest call."""
        self.recording_seconds = 0.0
        """The nominal cost of recording, if the latest call needed it."""

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_replays": {}}

    def __call__(self, inputs: Tensors) -> Tensors:
        key = tuple((name, value.shape, value.dtype, value.device) for name, value in inputs.items())
        self.recording_seconds = 0.0
        if key not in self._replays:
            self._replays[key] = self._record(inputs) if self._traceable else None
        if (replay := self._replays[key]) is None:
            self.seconds = self._cost(len(next(iter(inputs.values()))))
            return self.function(inputs)
        self.seconds = replay.seconds
        return dict(zip(replay.outputs, replay.run(*inputs.values()), strict=True))

    def _record(self, inputs: Tensors) -> _Replay | None:
        recorder = Recorder()
        like = next(iter(inputs.values()))
        away = self._home is not None and (like.device != self._home or like.dtype == torch.float32)
        copies = {
            # No value is read while recording, so any will do.
            name: torch.zeros(
                x.shape, dtype=torch.float64 if x.is_floating_point() else x.dtype, device=self._home
            )
            if away
            else x.detach().contiguous().clone()
            for name, x in inputs.items()
        }
        sources = [recorder.input(value) for value in copies.values()]
        try:
            with torch.no_grad(), warnings.catch_warnings(action="ignore"), recorder:
                results = self.function(copies)
            outputs = [recorder.operand(value) for value in results.values()]
        except Untraceable:
            return None
        nodes = ancestors(outputs)
        self.recording_seconds = SECONDS_A_CALL * len(nodes)
        run = _straight_line(sources, nodes, outputs, like if away else None)
        return _Replay(run, list(results), sum(nominal_seconds(nodes)))


def _straight_line(
    sources: Sequence[Node], nodes: Sequence[Node], outputs: Sequence[Operand], like: Tensor | None
) -> Callable[..., Sequence[Tensor]]:
    """A function with a line for each node. Its text holds numbered names only. Constants are made `like`."""
    namespace: dict[str, Any] = {}

    def text(value: Any) -> str:
        if isinstance(value, Node):
            return f"x{value.index}"
        if isinstance(value, list) and any(isinstance(each, Node | Tensor) for each in value):
            return f"[{', '.join(map(text, value))}]"
        namespace[name := f"c{len(namespace)}"] = value if like is None else _made_like(value, like)
        return name

    # Memory that is freed early is reused while it is still in the cache.
    last_reader = {parent: node for node in nodes for parent in node.parents}
    kept = {each for each in outputs if isinstance(each, Node)}
    lines = [f"def run({', '.join(map(text, sources))}):"]
    for node in nodes:
        if node.op is None:
            continue
        arguments = [*map(text, node.args), *(f"{key}={text(value)}" for key, value in node.kwargs.items())]
        lines.append(f"    {text(node)} = {text(_binding(node))}({', '.join(arguments)})")
        if spent := [each for each in set(node.parents) - kept if last_reader[each] is node]:
            lines.append(f"    del {', '.join(map(text, spent))}")
    lines.append(f"    return [{', '.join(map(text, outputs))}]")
    exec("\n".join(lines), namespace)
    return namespace["run"]


def _made_like(value: Any, like: Tensor) -> Any:
    if isinstance(value, Tensor):
        return value.to(like if value.is_floating_point() else like.device)
    return like.device if isinstance(value, torch.device) else like.dtype if value is torch.float64 else value


def _look_up(table: Tensor, dim: int, index: Tensor) -> Tensor:
    """`index_select` takes a third of the time of `gather`, but its gradient takes twice as long."""
    return (torch.gather if torch.is_grad_enabled() else torch.index_select)(table, dim, index)


def _binding(node: Node) -> Any:
    if node.op is unchanged:
        return unchanged
    if name_of(node.op) == "gather" and node.example.dim() == 1 and not node.kwargs:
        return _look_up
    plain = not node.kwargs and (len(node.args) <= 2 or name_of(node.op) not in ("add", "sub"))
    return _FAST_BINDINGS.get(name_of(node.op), node.op) if plain else node.op
