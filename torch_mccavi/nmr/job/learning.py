"""--cohort: run the learning passes on the workers, and keep what they learn with the run."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

from torch_mccavi.nmr import cohort
from torch_mccavi.nmr.data import FitTask
from torch_mccavi.nmr.fitting import OnDevice
from torch_mccavi.nmr.job.dispatch import Dispatcher
from torch_mccavi.nmr.job.output.manifest import hash_prior
from torch_mccavi.nmr.job.output.store import FolderStore, Store
from torch_mccavi.nmr.job.planning.plan import Aligned, Plan, PlannedSpectrum
from torch_mccavi.nmr.job.progress import Progress
from torch_mccavi.nmr.processing.checks import BROAD_STANDARD
from torch_mccavi.nmr.settings import ModelSettings


def observe_sound(
    tasks: Sequence[FitTask], settings: ModelSettings, on_device: OnDevice
) -> list[cohort.Observation | str]:
    """Observe each spectrum that has no flag as a whole. A broad standard only affects mM, so is allowed."""
    is_sound = [set(task.flags) <= {BROAD_STANDARD} for task in tasks]
    observed = iter(cohort.observe(list(compress(tasks, is_sound)), settings, on_device))
    return [next(observed) if each else "it is flagged" for each in is_sound]


def _with_alignment(planned: PlannedSpectrum, _: FitTask, aligned: Aligned, observed: Any) -> Any:
    return observed, None if planned.source is aligned else aligned


def with_learned_prior(plan: Plan, store: Store, dispatcher: Dispatcher, progress: Progress) -> Plan:
    """Learn the prior, unless an attempt that was stopped has learned it from the same spectra."""
    manifest = store.manifest
    if isinstance(store, FolderStore) and store.prior_path.exists():
        prior = cohort.CohortPrior.load(store.prior_path)
    else:
        prior, kept = _learn(plan.for_learning(), dispatcher, manifest.settings.batch_size, progress)
        plan = plan if plan.added else replace(plan, kept=kept)  # the alignment depends on the list
    manifest.prior_hash, manifest.learned_from = hash_prior(prior), prior.spectra
    if isinstance(store, FolderStore):
        store.save_prior(prior.to_json())
    return replace(plan, prior=prior)


def _learn(
    plan: Plan, dispatcher: Dispatcher, batch_size: int, progress: Progress
) -> tuple[cohort.CohortPrior, dict[int, Aligned]]:
    """The prior, and the subset's spectra, so that each is aligned only once."""
    kept = dict(plan.kept)
    samples = [index for index, each in enumerate(plan.sources) if not plan.samples[each.name].is_blank]
    subset = [samples[place] for place in cohort.learning_subset(len(samples))]
    batches = [subset[start : start + batch_size] for start in range(0, len(subset), batch_size)]
    passes = iter(range(1, cohort.PASSES + 1))

    def run_pass(prior: cohort.CohortPrior | None) -> list[cohort.Observation]:
        progress.say(f"Learning from {len(subset)} spectra: pass {next(passes)} of {cohort.PASSES}.")
        progress.start(len(subset), 0)
        observed = {}
        under_prior = replace(plan, prior=prior, kept=kept)
        for index, ended in dispatcher.run(under_prior, batches, observe_sound, lambda _: _with_alignment):
            if isinstance(ended, str):
                progress.skip()  # the final fit tries it again, and reports it
            else:
                observed[index], kept[index] = ended[0], ended[1] or kept[index]
                progress.advance(1, dispatcher.under_way)
        return [observed[index] for index in sorted(observed)]  # the same order for any workers

    prior = cohort.learn(run_pass)
    progress.say(f"Learned from {prior.spectra} spectra. Now fitting each with that.")
    return prior, kept
