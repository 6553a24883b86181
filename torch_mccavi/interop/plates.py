"""Runs a model that was written for minibatches on all its rows."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

from pyro.poutine.subsample_messenger import SubsampleMessenger


class AllRows:
    """`model`, with each plate's `subsample_size` ignored."""

    def __init__(self, model: Callable[..., Any]) -> None:
        self.model = model
        self._widened: dict[str, int] = {}

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # No handler can do this: a plate refuses indices that differ in number from its `subsample_size`.
        original = vars(SubsampleMessenger)["_subsample"]

        def whole(
            name: str,
            size: Any = None,
            subsample_size: Any = None,
            subsample: Any = None,
            *rest: Any,
            **named: Any,
        ) -> Any:
            if subsample is None and None not in (size, subsample_size) and subsample_size < size:
                self._widened[name], subsample_size = size, None
            return original(name, size, subsample_size, subsample, *rest, **named)

        SubsampleMessenger._subsample = staticmethod(whole)  # type: ignore[method-assign]
        try:
            return self.model(*args, **kwargs)
        finally:
            SubsampleMessenger._subsample = original  # type: ignore[method-assign]

    def explain(self, minibatches: Sequence[str]) -> None:
        """Warn of the plates that were widened, and of the `minibatches` that the model chose itself."""
        for name, size in self._widened.items():
            warnings.warn(f"Plate '{name}' asks for a subsample; all its {size} rows are used", stacklevel=2)
        for name in minibatches:
            warnings.warn(
                f"Plate '{name}' is given a `subsample`, which is scaled up to stand for all its rows. The "
                "sds are then too small for the rows used; give the model all of them",
                stacklevel=2,
            )
