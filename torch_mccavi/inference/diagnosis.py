"""What continuing a fit on the exact joint showed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.mixing import Mixing

if TYPE_CHECKING:
    import pandas as pd


class ExactDraws(NamedTuple):
    chains: Statistics
    """Of shape (chains, draws, ...)."""
    mixing: Mixing
    problems: Sequence[str]
    """Reasons to distrust the draws."""
    cautions: Sequence[str] = ()
    """What a user must know even though the draws are right."""


@dataclass(frozen=True)
class Diagnosis:
    """See `Result.diagnose`."""

    table: "pd.DataFrame"
    problems: tuple[str, ...]
    """Reasons to distrust the result's summary; each names the variables and what to try."""
    notes: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return not self.problems

    def __str__(self) -> str:
        verdict = "No problem was found." if self.ok else "The result should not be trusted."
        return "\n".join([verdict, *(f"- {line}." for line in (*self.problems, *self.notes))])
