"""Devices, and how spectra are grouped for the torch back end."""

from dataclasses import replace

import pytest
import torch
from nmr.job.samples import record_path, small, watch_fits
from threadpoolctl import threadpool_info

from torch_mccavi import InputError, nmr
from torch_mccavi.nmr import ModelSettings, fitting
from torch_mccavi.nmr.data import FitTask
from torch_mccavi.nmr.job.workers.devices import measure_capacity
from torch_mccavi.nmr.model.backends import may_try_gpu, resolve

TORCH = {"backend": "torch", "device": "cpu", "jobs": 1, "progress": False}


@pytest.fixture
def task():
    simulation = small(1)
    return FitTask(simulation.spectra[0], simulation.metabolites, simulation.regions)


@pytest.fixture
def one_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)


def test_cuda_where_there_is_none_is_refused_before_anything_is_written(monkeypatch, tmp_path):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert resolve(ModelSettings()) == ModelSettings(device="cpu", backend="numba", dtype="float64")
    with pytest.raises(InputError, match=r"needs CUDA.*--device cpu"):
        nmr.fit(small(1), device="cuda:0", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_auto_is_the_cpu_until_a_trial_says_otherwise(one_gpu):
    assert resolve(ModelSettings()) == ModelSettings(device="cpu", backend="numba", dtype="float64")
    assert resolve(ModelSettings(device="cuda")).backend == "torch"
    assert may_try_gpu(ModelSettings()) and not may_try_gpu(ModelSettings(backend="numba"))
    with pytest.raises(InputError, match="the last GPU is cuda:0"):
        resolve(ModelSettings(device="cuda:1"))
    assert resolve(ModelSettings(device="cpu", dtype="float32")).backend == "torch"


@pytest.mark.parametrize(
    ("given", "dtype"), [({}, "float32"), ({"dtype": "float64"}, "float64"), ({"method": "nuts"}, "float64")]
)
def test_a_gpu_fits_in_float32_unless_told_otherwise(one_gpu, given, dtype):
    assert resolve(ModelSettings(device="cuda", **given)).dtype == dtype


def test_unlike_spectra_are_not_padded_to_one_size(monkeypatch):
    simulation, calls = small(4), watch_fits(monkeypatch, backend="numba")
    spectra = [
        replace(each, ppm=each.ppm[each.ppm < end], intensity=each.intensity[each.ppm < end])
        for each, end in zip(simulation.spectra, (2, 1.6, 2, 1.6), strict=True)
    ]
    run = nmr.fit(replace(simulation, spectra=tuple(spectra), regions=((1.43, 1.97),)), **TORCH)
    assert sorted(calls) == [["S1", "S3"], ["S2", "S4"]] and list(run.fits) == ["S1", "S2", "S3", "S4"]


def test_batches_are_sized_to_free_memory(one_gpu, monkeypatch, task):
    each = fitting.bytes_per_task(task, resolve(ModelSettings()))
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (100 * each + 10, 10**12))
    assert measure_capacity(ModelSettings(device="cuda"), task).batch_size == 80
    assert measure_capacity(ModelSettings(device="cpu", backend="torch"), task).batch_size == 32
    assert measure_capacity(ModelSettings(device="cpu"), task).batch_size == 1


def test_a_torch_batch_finds_the_amounts(monkeypatch):
    calls = watch_fits(monkeypatch)
    assert nmr.fit(small(3), **TORCH).wide().to_numpy() == pytest.approx(small(3).truth, rel=0.05)
    assert calls == [["S1", "S2", "S3"]]


def test_batches_are_halved_after_running_out_of_memory_and_stay_so(monkeypatch):
    def tight(names):
        if len(names) > 2:
            raise torch.OutOfMemoryError

    calls = watch_fits(monkeypatch, tight, backend="numba")
    assert list(nmr.fit(small(7), batch_size=4, **TORCH).fits) == [f"S{k}" for k in range(1, 8)]
    assert [len(names) for names in calls] == [4, 2, 2, 2, 1]


def test_one_failing_spectrum_does_not_sink_its_batch(monkeypatch):
    def fragile(names):
        if "S3" in names:
            raise torch.linalg.LinAlgError("singular")

    watch_fits(monkeypatch, fragile, backend="numba")
    with pytest.warns(nmr.InputWarning, match="S3 is not fitted.*singular"):
        run = nmr.fit(small(4), **TORCH)
    assert (list(run.fits), list(run.failures)) == (["S1", "S2", "S4"], ["S3"])


def test_a_resumed_run_keeps_its_batches(monkeypatch, tmp_path):
    calls = watch_fits(monkeypatch, backend="numba")
    with monkeypatch.context() as patch, pytest.raises(AttributeError):
        patch.delattr("torch_mccavi.nmr.job.output.store.FolderStore.take_over")
        nmr.fit(small(5), spectra="2-5", batch_size=2, out=tmp_path, **TORCH)
    record_path(tmp_path, 3).unlink()
    nmr.fit(small(5), spectra="2-5", out=tmp_path, resume=True, **TORCH)
    assert calls == [["S2", "S3"], ["S4", "S5"], ["S4", "S5"]]
    nmr.fit(small(5), out=tmp_path, resume=True, **TORCH)
    assert calls[3:] == [["S1"]]


def test_a_fit_has_one_thread_and_the_caller_gets_theirs_back(monkeypatch):
    seen = set()
    watch_fits(
        monkeypatch,
        lambda _: seen.update([torch.get_num_threads()], (p["num_threads"] for p in threadpool_info())),
    )
    torch.set_num_threads(2)
    try:
        nmr.fit(small(1), progress=False)
        assert (seen, torch.get_num_threads()) == ({1}, 2)
    finally:
        torch.set_num_threads(1)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_many_spectra_on_a_real_gpu():
    run = nmr.fit(small(3), device="cuda", progress=False)
    assert run.wide().to_numpy() == pytest.approx(small(3).truth, rel=0.05)
