"""--device auto: a GPU gets a job only after it has done one of its spectra rightly, and faster."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from torch_mccavi.errors import MCCAVIError
from torch_mccavi.nmr.job.planning.plan import PlannedSpectrum
from torch_mccavi.nmr.job.workers.batches import Batch, Keep, Work, compile_kernels
from torch_mccavi.nmr.job.workers.devices import measure_capacity
from torch_mccavi.nmr.job.workers.interface import Call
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


def try_gpu(
    settings: ModelSettings, sample: PlannedSpectrum, work: Work, keep: Keep, spectra: int, cores: int
) -> Verdict:
    """Compare a GPU that this many cores feed with the cores alone. `keep` gives a `Record`."""
    try:
        task, timed = sample.prepare()[0], partial(_timed, (sample, keep), work)
        on_cpu, on_gpu = (measure_capacity(replace(settings, device=each), task) for each in ("cpu", "cuda"))
        if on_cpu.settings.backend == "numba":
            compile_kernels()  # loading them is not part of a spectrum's time
        (expected,), *seconds = timed(1, on_cpu.settings)
        cpu_pace = sum(seconds) / cores
        if cpu_pace * spectra < _LEAST_CPU_SECONDS:
            return Verdict(False, "this job is too short to gain")
        # A lone spectrum first: it pays for starting CUDA, and shows a wrong GPU before a whole batch does.
        for count in (1, min(TRIAL_BATCH, on_gpu.batch_size)):
            fits, device, host = timed(count, on_gpu.settings)
            if not all(agrees(fit, expected) for fit in fits):
                return Verdict(False, f"its fit of {expected.name} does not confirm the CPU's")
    except Exception as error:  # whatever a driver raises, the CPU can still do the job
        return Verdict(False, f"the trial failed ({str(error)[:200]})")
    # Driving the GPU takes a core.
    gain = cpu_pace / max(device, (device + host) / cores)
    return Verdict(gain >= _LEAST_GAIN, f"it agrees with the CPU, and is {gain:.1f} times as fast")


def _timed(
    sample: tuple[PlannedSpectrum, Keep], work: Work, copies: int, settings: ModelSettings
) -> tuple[Sequence[SpectrumFit], float, float]:
    """The fits, and the seconds a spectrum on the device and on the host, from reading to the record."""
    on_device = []

    def device(call: Call) -> Any:
        started, result = time.perf_counter(), call()
        on_device.append(time.perf_counter() - started)
        return result

    started, records = time.perf_counter(), Batch([sample] * copies, work, settings, copies, device)().kept
    if reason := next((each for each in records if isinstance(each, str)), None):
        raise MCCAVIError(reason)
    on_host = time.perf_counter() - started - sum(on_device)
    return [each.fit for each in records], sum(on_device) / copies, on_host / copies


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
