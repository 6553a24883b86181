"""--resume: carry into a plan what the stored run has settled, and say what has changed since."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

from torch_mccavi._version import __version__
from torch_mccavi.errors import InputError
from torch_mccavi.nmr.job.output.manifest import Manifest, SpectrumStatus, hash_prior
from torch_mccavi.nmr.job.output.records import FORMAT_VERSION
from torch_mccavi.nmr.job.output.store import FolderStore
from torch_mccavi.nmr.job.planning.options import Options
from torch_mccavi.nmr.job.planning.plan import Plan
from torch_mccavi.nmr.study.matching import some_of

_UNREADABLE = "unreadable"


def follow(plan: Plan, options: Options, earlier: FolderStore) -> Plan:
    """Give each spectrum that the run knows its seed and corrections, and the plan the stored prior."""
    check_release(earlier)
    stored, fingerprints = earlier.manifest, dict(plan.fingerprints or plan.read_fingerprints())
    known = _recognise(fingerprints, [*stored.spectra, *stored.removed])
    lost = [
        name for name, old in known.items() if fingerprints[name] == _UNREADABLE and old.status == "fitted"
    ]
    fingerprints |= {name: known[name].fingerprint for name in lost}
    notice = f"{some_of(lost)} cannot be read any more. What was fitted before is used where it still holds."
    plan = replace(
        plan,
        fingerprints=fingerprints,
        seeds={name: old.seed for name, old in known.items()},
        positions={name: old.positions for name, old in known.items() if old.positions},
        positions_for_all=stored.positions,
        notices=(*plan.notices, *([notice] if lost else [])),
    )
    learns_anew = options.relearn or (options.cohort and not stored.settings.cohort)
    return plan if learns_anew or not stored.prior_hash else _with_stored_prior(plan, options, earlier)


def check_release(earlier: FolderStore) -> None:
    before = earlier.manifest
    release = before.versions.get("torch_mccavi")
    if (release, before.format_version) != (__version__, FORMAT_VERSION):
        state = "It is finished, and" if before.complete else "That release can finish it. As it is, it"
        raise InputError(
            f"cannot resume the run in {earlier.folder}: torch_mccavi {release} fitted it, and the results "
            f"of two releases must not be mixed. {state} still opens with `mccavi report` and load_run. "
            "To fit its spectra with this release, use --overwrite or another folder."
        )


def _recognise(fingerprints: dict[str, str], stored: list[SpectrumStatus]) -> dict[str, SpectrumStatus]:
    """Each spectrum's stored entry. Its data count before its name, which a new rack can change."""
    known: dict[str, SpectrumStatus] = {}
    for key in (
        lambda name, data: (name, data),
        lambda name, data: (name, data) if data == _UNREADABLE else data,
        lambda name, _: name,
    ):
        taken, free = set(map(id, known.values())), defaultdict(list)
        for old in stored:
            if id(old) not in taken:
                free[key(old.name, old.fingerprint)].append(old)
        for name, data in fingerprints.items():
            if name not in known and (matches := free[key(name, data)]):
                known[name] = matches.pop(0)
    return known


def _with_stored_prior(plan: Plan, options: Options, earlier: FolderStore) -> Plan:
    from torch_mccavi.nmr.cohort import CohortPrior  # brings in torch

    stored, path = earlier.manifest, earlier.prior_path
    prior = CohortPrior.load(path) if path.exists() else None
    if prior is None or hash_prior(prior) != stored.prior_hash:
        if options.prior:
            return plan
        raise InputError(
            f"{path}: is not the prior that the saved spectra were fitted with. Put that back, or fit them "
            "again with --relearn or --prior."
        )
    notices = (
        () if options.cohort or options.prior else ("The run keeps the cohort prior that it was begun with.",)
    )
    return replace(
        plan,
        prior=prior,
        prior_file=stored.prior_file,
        cohort=stored.settings.cohort,
        notices=(*plan.notices, *notices),
    )


def carry_on(earlier: FolderStore, now: Manifest) -> list[str]:
    """Make `now` the successor of the stored run, and say in words what differs.

    Raises InputError if the method's settings differ, which is no change in the study.
    """
    stored = earlier.manifest
    before, after = _method(stored), _method(now)
    if changes := [
        f"{key} was {before[key]} and is now {after[key]}" for key in after if before[key] != after[key]
    ]:
        raise InputError(
            f"cannot resume the run in {earlier.folder}: {'; '.join(changes)}. "
            "Repeat the first command's settings, or start afresh with --overwrite or another folder."
        )
    entries = [*stored.spectra, *stored.removed]
    known = _recognise({each.name: each.fingerprint for each in now.spectra}, entries)
    present = set(map(id, known.values()))
    now.removed = tuple(old for old in entries if id(old) not in present)
    now.seconds = stored.seconds
    notices = list(_of_the_fit(stored, now))
    if notices:
        notices.append(
            "So every spectrum is fitted again, unless the run has been fitted that way before. The earlier "
            "results stay as they are until all the new ones are complete."
        )
        notices = [" ".join(notices)]
    pairs = [(known[each.name], each) for each in now.spectra if each.name in known]
    changed = [new.name for old, new in pairs if old.fingerprint not in (new.fingerprint, _UNREADABLE)]
    for sentence, names in (
        ("New in the study: {}.", [each.name for each in now.spectra if each.name not in known]),
        (
            "No longer in the input, and so removed from the tables: {}. Their results stay in the folder, "
            "and come back if they do.",
            [old.name for old in stored.spectra if id(old) not in present],
        ),
        (
            "Known by their data under a new name: {}.",
            [f"{a.name} as {b.name}" for a, b in pairs if a.name != b.name],
        ),
        ("The data of {} have changed, and are fitted again.", changed),
    ):
        notices += [sentence.format(some_of(names))] if names else []
    return notices


def _method(manifest: Manifest) -> dict[str, Any]:
    settings = manifest.settings
    return asdict(settings.model) | {
        "device": settings.model.device.partition(":")[0],
        "seed": manifest.seed,
        "align": settings.align,
        "batch size": settings.batch_size,
    }


def _of_the_fit(stored: Manifest, now: Manifest) -> Iterator[str]:
    """The changes that concern every spectrum."""
    old, new = stored.settings, now.settings
    if old.metabolites != new.metabolites:
        added = [name for name in new.metabolites if name not in old.metabolites]
        dropped = [name for name in old.metabolites if name not in new.metabolites]
        parts = [
            f"{verb} {some_of(names)}" for verb, names in (("with", added), ("without", dropped)) if names
        ]
        yield f"The list of metabolites has changed: it is now {' and '.join(parts) or 'in another order'}."
        if added and new.cohort and stored.prior_file == now.prior_file:
            yield "The stored prior knows nothing of the new ones, until you add --relearn."
    elif old.multiplets_hash != new.multiplets_hash:
        yield "The metabolites' multiplets have changed."
    if old.regions != new.regions:
        yield "The regions have changed."
    if old.reference_in_fit != new.reference_in_fit:
        yield "The reference is another signal, which is checked during the fit."
    if stored.prior_file != now.prior_file:
        yield "The cohort prior is a new one."
