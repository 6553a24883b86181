"""Train the scores behind `probability`, and write torch_mccavi/nmr/model/identity/weights.json.

Invented compounds have known answers. A real sample's own compounds have none, and teach only through how
their candidates differ from those of compounds that do not exist, as in Percolator (Käll et al., 2007).
It needs the real spectra that lie beside MCCAVI_DATA.
"""

import argparse
import json
import os
import warnings
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from identity_examples import DRAWN, studies
from torch.nn.functional import logsigmoid, softplus

from torch_mccavi.nmr import InputWarning, ModelSettings
from torch_mccavi.nmr.cohort import LEAST_SPECTRA, identity
from torch_mccavi.nmr.cohort.learning import pooled_evidence
from torch_mccavi.nmr.cohort.observation import observation_of
from torch_mccavi.nmr.fitting import lay_out, prepared, start_of
from torch_mccavi.nmr.model.backends import resolve
from torch_mccavi.nmr.model.identity import score as learned
from torch_mccavi.nmr.model.identity.candidates import FITTED, LISTED, find_candidates
from torch_mccavi.nmr.model.identity.features import FEATURES
from torch_mccavi.nmr.model.signal.linearisation import Linearisation
from torch_mccavi.nmr.model.summary.estimates import on_host, search_estimates
from torch_mccavi.nmr.model.summary.presence import is_scanned

WEIGHTS = Path(learned.__file__).with_name("weights.json")
EPOCHS, BATCH, RATE, DECAY = 30, 12, 6e-3, 0.2
UNLABELLED_WEIGHT = 0.4
"""The library was tuned on these samples, so their own compounds lie nearer its positions than usual."""
AMOUNT_FACTOR = 2.0
"""A candidate is right if it is mostly on the true peaks, with an amount within this factor."""


@dataclass
class Case:
    """One spectrum's compounds (M) and their listed candidates."""

    source: str
    features: torch.Tensor
    candidate: torch.Tensor
    exists: torch.Tensor  # (M, LISTED), as is the next
    right: torch.Tensor
    holder: torch.Tensor
    own: torch.Tensor  # (M,), as are the next two
    invented: torch.Tensor
    absent: torch.Tensor


def case_of(source, example, placed, problem, found, half_width) -> Case:
    first, count = example.first_invented, len(example.task.metabolites)
    kinds, unit = found.amount.shape[2], problem.layout.intensity_unit[0] / example.task.spectrum.mhz
    amount, right = found.amount[0, :count, :LISTED], torch.zeros(count, LISTED, dtype=torch.bool)
    for index, own in enumerate(placed.reported[first:]):
        if own and example.amounts[index]:
            true = example.shifts_hz[index][[placed.placements[u].listed[1] for u in own]]
            reach = [1.5 * half_width + placed.placements[u].multiplet.extra_width_hz / 2 for u in own]
            near = (found.shift[0, own, :LISTED] - torch.tensor(true)[:, None]).abs() < torch.tensor(reach)[
                :, None
            ]
            weight = found.score[0, own, :LISTED].clamp_min(1e-3)
            alike = (unit * amount[first + index] / example.amounts[index]).log().abs() < np.log(
                AMOUNT_FACTOR
            )
            right[first + index] = alike & ((near * weight).sum(0) > weight.sum(0) / 2)
    place = learned.rows_of(problem, found.amount)
    kept = (place // kinds < count) & (place % kinds < LISTED)
    scanned = torch.tensor([is_scanned(placed, own) for own in placed.reported])
    holder, invented = found.holder[0, :count], torch.arange(count) >= first
    return Case(
        source,
        found.features.flatten(0, 2)[kept],
        (place // kinds * LISTED + place % kinds)[kept],
        amount > 0,
        right,
        holder.masked_fill(holder >= count, -1),
        scanned & ~invented,
        scanned & invented,
        scanned & invented & torch.from_numpy(np.r_[np.ones(first), example.amounts] == 0),
    )


def log_shares(score, cases):
    """Of every compound's candidates and absence, and the cases' other fields joined."""
    starts = np.cumsum([0, *(len(each.exists) for each in cases)])

    def joined(name):
        return torch.cat([getattr(each, name) for each in cases])

    candidate = torch.cat(
        [each.candidate + LISTED * start for each, start in zip(cases, starts, strict=False)]
    )
    holder = torch.cat(
        [each.holder + start * (each.holder >= 0) for each, start in zip(cases, starts, strict=False)]
    )
    log_odds = score(joined("features"), candidate, LISTED * starts[-1]).view(-1, LISTED)
    log_odds = learned.exclusive(log_odds.masked_fill(~joined("exists"), learned.NEVER), holder)
    return learned.with_absence(log_odds), joined


def unlabelled_loss(log_odds, own, absent, offset):
    """A sample's own compounds outnumber the absent ones, at given features, as 1 + the odds."""
    log_ratio = softplus(log_odds) + offset
    return -logsigmoid(log_ratio)[own].sum() - logsigmoid(-log_ratio)[absent].sum()


def train_spectrum_score(cases):
    torch.manual_seed(0)
    score, sources = learned.Score(), sorted({each.source for each in cases})
    features = torch.cat([each.features for each in cases])
    score.centre, score.scale = features.mean(0), features.std(0)
    offsets, steps = torch.zeros(len(sources), requires_grad=True), EPOCHS * -(-len(cases) // BATCH)
    groups = [{"params": score.parameters()}, {"params": [offsets], "weight_decay": 0.0}]
    optimiser = torch.optim.AdamW(groups, weight_decay=DECAY)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, [RATE, 5 * RATE], total_steps=steps)
    for _ in range(EPOCHS):
        for indices in torch.randperm(len(cases)).split(BATCH):
            batch = [cases[index] for index in indices]
            shares, joined = log_shares(score, batch)
            right = torch.cat([joined("right"), ~joined("right").any(1, keepdim=True)], 1)
            loss = -shares.masked_fill(~right, learned.NEVER).logsumexp(1)[joined("invented")].sum()
            offset = torch.cat([offsets[sources.index(each.source)].expand(len(each.own)) for each in batch])
            real = torch.cat([each.own.any().expand(len(each.own)) for each in batch])
            present = shares[:, :-1].logsumexp(1) - shares[:, -1]
            loss += UNLABELLED_WEIGHT * unlabelled_loss(
                present, joined("own"), joined("absent") & real, offset
            )
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
    return {name: values.double().numpy().round(4).tolist() for name, values in score.state_dict().items()}


def train_study_score(real):
    """`real` has, for each study, its spectra's observations, their cases and the compounds' names."""
    rows = []
    for observations, cases, names in real:
        pooled = pooled_evidence(observations)
        right = torch.stack([each.right[:, FITTED] for each in cases]).float().mean(0)
        absent = torch.stack([each.absent for each in cases]).all(0)
        rows += [
            (*pooled[name], right[m] > 0.25, cases[0].invented[m], cases[0].own[m], absent[m])
            for m, name in enumerate(names)
            if name in pooled
        ]
    features, labels = torch.tensor(np.array(rows, dtype=float)).split(len(identity.FEATURES), 1)
    right, invented, own, absent = labels.bool().T
    weights = torch.zeros(features.shape[1] + 2, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS([weights], max_iter=300, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        log_odds = features @ weights[:-2] + weights[-2]
        value = -logsigmoid(torch.where(right, log_odds, -log_odds))[invented].sum()
        value += UNLABELLED_WEIGHT * unlabelled_loss(log_odds, own, absent, weights[-1])
        value += weights[:-2].square().sum() / 4
        value.backward()
        return value

    optimiser.step(loss)
    return dict(
        zip([*identity.FEATURES, "intercept"], weights.detach().numpy().round(4).tolist(), strict=False)
    )


def write(**parts):
    table = {"format_version": learned.FORMAT_VERSION, "features": FEATURES, **parts}
    WEIGHTS.write_text(json.dumps(table, separators=(",", ":")) + "\n")
    learned.stored.cache_clear()
    learned.learned_score.cache_clear()


def searched(source, example):
    """One spectrum's case, and a function that observes it as a cohort would, under the score of the time."""
    settings = resolve(ModelSettings())
    placed = prepared(example.task, settings)
    start = start_of(lay_out([placed], settings), settings)
    problem = start.posterior.problem
    found = find_candidates(start.scanner, start.posterior, Linearisation(problem, start.parameters))
    case = case_of(
        source, example, placed, problem, found, problem.split(start.parameters)[2][0, 0].exp().item()
    )
    if source == DRAWN:
        return case, None
    (fit,), rows = on_host(search_estimates(start)), learned.rows_of(problem, found.amount)
    return case, partial(observed, placed, fit, rows, found.amount, found.features)


def observed(placed, fit, *candidates):
    log_odds = learned.log_odds(*candidates)[0].double().numpy()
    return observation_of(placed, replace(fit, scored=replace(fit.scored, log_odds=log_odds)))


def train(found):
    """`found` has, for each study, its compounds' names and what `searched` gives for each spectrum."""
    spectrum = train_spectrum_score([case for _, spectra in found for case, _ in spectra])
    write(spectrum=spectrum)
    real = [
        ([observe() for _, observe in spectra], [case for case, _ in spectra], names)
        for names, spectra in found
        if len(spectra) >= LEAST_SPECTRA
    ]
    write(spectrum=spectrum, study=train_study_score(real))


def main(argv: list[str] | None = None) -> None:
    argparse.ArgumentParser(description=__doc__).parse_args(argv)
    warnings.simplefilter("ignore", InputWarning)
    torch.set_num_threads(1)
    with torch.no_grad():
        found = [
            (
                [each.name for each in examples[0].task.metabolites],
                [searched(source, each) for each in examples],
            )
            for source, examples in studies(Path(os.environ["MCCAVI_DATA"]).parent)
        ]
    train(found)


if __name__ == "__main__":
    main()
