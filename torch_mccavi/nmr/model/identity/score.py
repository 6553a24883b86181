"""The learned score: a small network from a candidate's multiplets to its log odds against absence.

`benchmarks/train_identity.py` makes its weights.
"""

import json
from functools import cache
from importlib.resources import files

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_mccavi.nmr.model.identity.candidates import FITTED, HELD
from torch_mccavi.nmr.model.identity.features import FEATURES
from torch_mccavi.nmr.model.setup.problem import Problem
from torch_mccavi.nmr.model.signal.templates import take

FORMAT_VERSION = 1
HIDDEN, POOLED = 32, 16
NEVER = -1e3
"""The log odds of a candidate that does not exist."""


class Score(nn.Module):
    """A deep set: each multiplet adds a term, and a second layer sees the best and the sum of them all."""

    centre: Tensor
    scale: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(len(FEATURES)))
        self.register_buffer("scale", torch.ones(len(FEATURES)))
        self.multiplet = nn.Sequential(nn.Linear(len(FEATURES), HIDDEN), nn.SiLU(), nn.Linear(HIDDEN, POOLED))
        self.compound = nn.Sequential(nn.Linear(2 * POOLED, POOLED), nn.SiLU(), nn.Linear(POOLED, 1))

    def forward(self, features: Tensor, candidate: Tensor, candidates: int) -> Tensor:
        """The log odds of each of `candidates`, from rows (N, F) that belong to the `candidate` (N,)."""
        rows = self.multiplet((features - self.centre) / self.scale)
        index, empty = candidate[:, None].expand_as(rows), rows.new_zeros(candidates, POOLED)
        total, best = empty.scatter_add(0, index, rows), empty.scatter_reduce(0, index, rows, "amax")
        return total[:, 0] + self.compound(torch.cat([total.asinh(), best], 1))[:, 0]


@cache
def stored() -> dict[str, dict[str, list[float]]]:
    table = json.loads(files(__package__).joinpath("weights.json").read_text())
    assert table["format_version"] == FORMAT_VERSION and tuple(table["features"]) == FEATURES
    return dict(table)


@cache
def learned_score(device: torch.device) -> Score:
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        score = Score().requires_grad_(False)
        score.load_state_dict({name: torch.tensor(values) for name, values in stored()["spectrum"].items()})
        return score.to(device)


def rows_of(problem: Problem, amount: Tensor) -> Tensor:
    """For each row of the features, its place among all the candidates; one past the last if it has none."""
    places = torch.arange(amount.numel(), device=amount.device).view_as(amount)
    places = take(places.masked_fill(amount == 0, places.numel()), problem.owner)
    return places.masked_fill(
        (problem.satellite | (problem.protons == 0))[..., None], amount.numel()
    ).flatten()


def log_odds(rows: Tensor, amount: Tensor, features: Tensor) -> Tensor:
    """Of each candidate against absence, (B, M, K). `rows` is from `rows_of`."""
    score, count = learned_score(amount.device), amount.numel()
    values = score(features.flatten(0, 2), rows, count + 1)[:count]
    return values.view_as(amount).masked_fill(amount == 0, NEVER)


def with_absence(log_odds: Tensor) -> Tensor:
    """Log probabilities of the candidates (..., K), and last of absence."""
    return pad(log_odds, (0, 1)).log_softmax(-1)


def exclusive(log_odds: Tensor, holder: Tensor) -> Tensor:
    """Log odds (M, K) given that a compound cannot take its `holder`'s peaks while that one keeps them.

    This is one round of belief propagation, which is exact for a pair. A holder of -1 is not listed.
    """
    log_shares, columns = with_absence(log_odds), torch.arange(log_odds.shape[1] + 1, device=holder.device)

    def log_without(column: int) -> Tensor:
        return log_shares.masked_fill(columns == column, -torch.inf).logsumexp(1)

    listed, holder = holder >= 0, holder.clamp_min(0)
    gives_up = log_without(FITTED)[holder] * listed
    left_alone = torch.zeros_like(gives_up).index_add(0, holder, log_without(HELD) * listed)
    return (
        log_odds + gives_up[:, None] * (columns[:-1] == HELD) + left_alone[:, None] * (columns[:-1] == FITTED)
    )
