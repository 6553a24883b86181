"""An instrument's named parameters, with errors that name the file and the parameter."""

from dataclasses import dataclass

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files.numbers import require_number, to_number


@dataclass(frozen=True)
class Parameters:
    where: str
    values: dict[str, str]
    """By name in upper case."""

    def text(self, name: str) -> str:
        return self.values.get(name.upper(), "")

    def optional(self, name: str) -> float | None:
        return to_number(self.text(name))

    def number(self, name: str, default: float | None = None) -> float:
        if name.upper() in self.values:
            return require_number(self.text(name), self.where, name)
        if default is None:
            raise InputError(f"{self.where}: the parameter {name} is missing")
        return default

    def require(self, **valid: bool) -> None:
        for name, holds in valid.items():
            if not holds:
                raise InputError(f"{self.where}: {name} cannot be {self.text(name)[:40]}")
