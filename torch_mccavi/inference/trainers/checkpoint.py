"""Trainer states as flat dictionaries of tensors, stored as safetensors. Nothing is pickled."""

from collections.abc import Mapping
from pathlib import Path

from torch import Tensor, nn

from torch_mccavi.errors import InputError

FORMAT_VERSION = 1


def prefixed(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {f"{prefix}/{name}": value for name, value in tensors.items()}


def section(prefix: str, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Copies of the tensors that `prefixed` put under `prefix`."""
    return {
        key.removeprefix(f"{prefix}/"): value.clone()
        for key, value in state.items()
        if key.startswith(f"{prefix}/")
    }


def load_module(module: nn.Module, state: Mapping[str, Tensor], device: object) -> None:
    """`load_state_dict` that also fills the buffers which are None until first used."""
    for key, value in state.items():
        path, _, name = key.rpartition(".")
        try:
            owner = module.get_submodule(path)
        except AttributeError:
            continue  # Reported below, with any other mismatch.
        if name in owner._buffers and owner._buffers[name] is None:
            owner._buffers[name] = value.to(device)  # type: ignore[call-overload]
    try:
        module.load_state_dict(state)
    except RuntimeError as error:
        raise InputError(f"The checkpoint is of another model. {error}") from error


def write(path: str | Path, state: Mapping[str, Tensor], *, overwrite: bool) -> None:
    from safetensors.torch import save

    from torch_mccavi.atomic import write_bytes

    if Path(path).exists() and not overwrite:
        raise InputError(f"{path} exists already; pass overwrite=True to replace it")
    write_bytes(Path(path), save({key: value.cpu().contiguous() for key, value in state.items()}))


def read(path: str | Path) -> dict[str, Tensor]:
    from safetensors import SafetensorError
    from safetensors.torch import load

    try:
        return load(Path(path).read_bytes())
    except (OSError, SafetensorError) as error:
        raise InputError(f"{path} cannot be read as a checkpoint: {error}") from error
