"""--device auto: a GPU gets a job only after it has fitted one of its spectra rightly, and faster."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torch_mccavi.nmr import fitting
from torch_mccavi.nmr.data import FitTask
from torch_mccavi.nmr.job.workers.batches import one_thread
from torch_mccavi.nmr.job.workers.devices import measure_capacity
from torch_mccavi.nmr.results import SpectrumFit
from torch_mccavi.nmr.settings import ModelSettings

TRIAL_BATCH = 32
LEAST_SPECTRA = 4 * TRIAL_BATCH
"""With fewer, the trial itself would be a large part of the job."""
# Starting CUDA and the trial take tens of seconds, which a shorter job cannot win back.
_LEAST_CPU_SECONDS = 120.0
# One timing is rough, and the CPU path is the better tested.
_LEAST_GAIN = 1.5
# Two seeds on a CPU agree well within these. A few compounds may settle on other peaks.
_MOST_MEDIAN_DIFFERENCE, _MOST_SDS, _LEAST_AGREEING = 0.02, 2.0, 0.9


@dataclass(frozen=True)
class Verdict:
    use_gpu: bool
    reason: str


def why_not_try(settings: ModelSettings, spectra: int) -> str | None:
    if settings.method != "mccavi":
        return f"a trial of {settings.method} would take too long"
    return f"a job of under {LEAST_SPECTRA} spectra would not gain" if spectra < LEAST_SPECTRA else None


def try_gpu(settings: ModelSettings, sample: FitTask, spectra: int, cores: int) -> Verdict:
    """Compare one GPU with this many cores, on copies of `sample`."""
    try:
        with one_thread():
            return _compare(settings, sample, spectra, cores)
    except Exception as error:  # whatever a driver raises, the CPU can still do the job
        return Verdict(False, f"the trial stopped with {type(error).__name__}: {str(error)[:200]}")


def _compare(settings: ModelSettings, sample: FitTask, spectra: int, cores: int) -> Verdict:
    on_cpu, on_gpu = (replace(settings, device=device) for device in ("cpu", "cuda"))
    if measure_capacity(on_cpu, sample).settings.backend == "numba":
        fitting.compile_kernels()  # loading them is not part of a spectrum's time
    (expected,), seconds = _timed(sample, 1, on_cpu)
    cpu_pace = seconds / cores
    if cpu_pace * spectra < _LEAST_CPU_SECONDS:
        return Verdict(False, "this job is too short to gain")
    size = min(TRIAL_BATCH, measure_capacity(on_gpu, sample).batch_size)
    # A lone spectrum first: it pays for starting CUDA, and shows a wrong GPU before a batch is spent on it.
    for count in (1, size):
        fits, seconds = _timed(sample, count, on_gpu)
        if not all(agrees(fit, expected) for fit in fits):
            return Verdict(False, f"its fit of {sample.spectrum.name} does not confirm the CPU's")
    gain = cpu_pace / (seconds / size)
    return Verdict(gain >= _LEAST_GAIN, f"it agrees with the CPU, and is {gain:.1f} times as fast")


def _timed(task: FitTask, copies: int, settings: ModelSettings) -> tuple[Sequence[SpectrumFit], float]:
    started = time.perf_counter()
    fits = fitting.fit_tasks([task] * copies, settings)
    return fits, time.perf_counter() - started


def agrees(fit: SpectrumFit, expected: SpectrumFit) -> bool:
    """On the compounds that the CPU detects. With none, nothing is shown, and so it does not."""
    pairs = [
        pair for pair in zip(fit.concentrations, expected.concentrations, strict=True) if pair[1].detected
    ]
    if not pairs:
        return False
    found, mean, sd = np.array([(own.mean, other.mean, other.sd) for own, other in pairs]).T
    difference = np.abs(found - mean)
    close = (difference <= _MOST_SDS * sd) & [own.detected for own, _ in pairs]
    return bool(np.median(difference / mean) <= _MOST_MEDIAN_DIFFERENCE and close.mean() >= _LEAST_AGREEING)
