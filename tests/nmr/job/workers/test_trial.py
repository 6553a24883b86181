"""--device auto beside a pretended GPU, which gives the CPU's fits at a chosen pace, or goes wrong."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from nmr.job.samples import record_path, small

from torch_mccavi import nmr
from torch_mccavi.nmr import fitting
from torch_mccavi.nmr.job import execution
from torch_mccavi.nmr.job.planning import plan
from torch_mccavi.nmr.job.workers import trial
from torch_mccavi.nmr.job.workers.interface import Workers


@pytest.fixture
def gpu(monkeypatch):
    state = SimpleNamespace(cpu_seconds=100.0, seconds=1.0, factor=1.0, error=None, now=0.0, devices=[])
    state.host_seconds, fits = 0.0, {}
    fit, summarise, align = fitting.fit_layout, fitting.summarise, plan.prepare_task

    def fit_layout(layout, settings):
        state.devices.append(settings.device)
        on_gpu, units = settings.device == "cuda", layout.intensity_unit
        if on_gpu and state.error:
            raise state.error
        state.now += len(units) * (state.seconds if on_gpu else state.cpu_seconds)
        if not fits.keys() >= set(units):
            fits.update(
                zip(units, fit(layout, nmr.ModelSettings(device="cpu", backend="torch")), strict=True)
            )
        return [fits[unit] for unit in units]

    def summarised(*arguments):
        return scaled(summarise(*arguments), state.factor if state.devices[-1] == "cuda" else 1)

    def prepare_task(*arguments, **options):
        state.now += state.host_seconds
        return align(*arguments, **options)

    fitting.compile_kernels()
    monkeypatch.setattr(plan, "prepare_task", prepare_task)
    monkeypatch.setattr(execution, "_local_workers", lambda *_: Workers())
    monkeypatch.setattr(fitting, "fit_layout", fit_layout)
    monkeypatch.setattr(fitting, "summarise", summarised)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (2**40, 2**40))
    monkeypatch.setattr(trial, "time", SimpleNamespace(perf_counter=lambda: state.now))
    monkeypatch.setattr(trial, "LEAST_SPECTRA", 2)
    return state


def scaled(fit, factor):
    return replace(fit, concentrations=tuple(replace(c, mean=factor * c.mean) for c in fit.concentrations))


@pytest.mark.parametrize(
    ("change", "device", "said"),
    [
        ({}, "cuda", "Using the GPU: it agrees with the CPU, and is 100.0 times as fast"),
        ({"seconds": 80.0}, "cpu", "not used: it agrees with the CPU, and is 1.2 times as fast"),
        ({"host_seconds": 899.0}, "cpu", "not used: it agrees with the CPU, and is 1.1 times as fast"),
        ({"cpu_seconds": 10.0}, "cpu", "too short to gain"),
        ({"factor": 1.05}, "cpu", "does not confirm the CPU's"),
        ({"factor": float("nan")}, "cpu", "the fit gave no finite numbers"),
        ({"error": RuntimeError("no kernel image")}, "cpu", "RuntimeError: no kernel image"),
    ],
)
def test_the_gpu_gets_the_job_only_if_it_is_right_and_faster(gpu, capsys, change, device, said):
    vars(gpu).update(change)
    run = nmr.fit(small(2), jobs=1)
    assert run.settings.device == gpu.devices[-1] == device and said in capsys.readouterr().err
    assert run.wide().to_numpy() == pytest.approx(small(2).truth, rel=0.04)


def test_a_small_job_never_touches_it(gpu, capsys):
    nmr.fit(small(1))
    assert gpu.devices == ["cpu"] and "The GPU is not used" in capsys.readouterr().err


def test_it_must_beat_all_the_cores(gpu):
    gpu.cpu_seconds, gpu.seconds = 1e4, 100.0
    assert [nmr.fit(small(2), jobs=cores).settings.device for cores in (64, 128)] == ["cuda", "cpu"]


@pytest.mark.parametrize(("first", "later", "device"), [(1.0, 500.0, "cuda"), (500.0, 1.0, "cpu")])
def test_a_resumed_run_keeps_its_device_with_no_new_trial(gpu, tmp_path, first, later, device):
    gpu.seconds = first
    nmr.fit(small(2), out=tmp_path, jobs=1)
    record_path(tmp_path, 1).unlink()
    gpu.seconds, gpu.devices = later, []
    nmr.fit(small(2), out=tmp_path, jobs=1, resume=True)
    assert gpu.devices == [device]


def test_a_resumed_run_keeps_its_dtype(gpu, tmp_path):
    nmr.fit(small(2), out=tmp_path, settings=nmr.ModelSettings(device="cuda", dtype="float64"))
    record_path(tmp_path, 1).unlink()
    assert nmr.fit(small(2), out=tmp_path, device="cuda", resume=True).settings.dtype == "float64"
    assert nmr.fit(small(2), device="cuda").settings.dtype == "float32"
