"""Checks of the numbers that users pass to models and trainers."""

from torch_mccavi.errors import InputError


def require_at_least(minimum: int, **values: float) -> None:
    for name, value in values.items():
        if not value >= minimum:
            raise InputError(f"{name} must be at least {minimum}, not {value}")
