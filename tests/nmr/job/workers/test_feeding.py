"""One process that only fits, with real workers that do the rest. `cpu:0` stands in for a GPU."""

import os
import pickle
import sys
from dataclasses import replace
from functools import partial, wraps

import pytest
import torch
from fid_cases import simulate_fid, write_nmrml
from nmr.job.samples import contents, small, write_batman

from torch_mccavi import InputError, MCCAVIError, nmr
from torch_mccavi.nmr import fitting
from torch_mccavi.nmr.job.output import store, study
from torch_mccavi.nmr.job.planning import plan
from torch_mccavi.nmr.job.planning.inputs import make_plan
from torch_mccavi.nmr.job.planning.options import Options
from torch_mccavi.nmr.job.workers import processes
from torch_mccavi.nmr.job.workers.interface import in_order

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the workers must be forked to be watched")

FED = {"device": "cpu:0", "jobs": 2, "progress": False}
ALONE = {"device": "cpu", "jobs": 1, "progress": False}
HOST = ((plan, "prepare_task"), (fitting, "lay_out"), (fitting, "summarise"), (store, "encode"))


@pytest.fixture(autouse=True)
def forked(monkeypatch):
    monkeypatch.setattr(processes, "can_fork", lambda settings: True)


def before(monkeypatch, module, name, action):
    real = getattr(module, name)

    @wraps(real)
    def watched(*arguments, **options):
        action(*arguments)
        return real(*arguments, **options)

    monkeypatch.setattr(module, name, watched)


def tables(folder):
    return {path: text for path, text in contents(folder).items() if path.suffix in (".csv", ".tsv", ".txt")}


@pytest.mark.filterwarnings("ignore:Left out")
def test_the_driver_only_fits_in_every_pass_and_the_tables_are_the_same(monkeypatch, tmp_path):
    options, here = {"cohort": True, "normalise": "pqn"}, []
    source = nmr.simulate(8, kind="clean", regions=[(0.9, 2.0)])
    nmr.fit(source, out=tmp_path / "alone", **options, **ALONE)
    monkeypatch.setattr(study, "_ROWS_A_CALL", 3)
    for module, name in (*HOST, (fitting, "fit_layout"), (fitting, "search_layout")):
        before(monkeypatch, module, name, lambda *_, name=name: here.append(name))
    before(monkeypatch, study.Study, "convert", lambda *_: here.append("convert"))
    nmr.fit(source, out=tmp_path / "fed", **options, **FED)
    # The first spectrum is aligned before the run begins.
    assert here == ["prepare_task", *["search_layout"] * 16, *["fit_layout"] * 8]
    assert tables(tmp_path / "fed") == tables(tmp_path / "alone")
    alone, fed = ((tmp_path / name / "report.html").read_text() for name in ("alone", "fed"))
    assert fed == alone


def test_a_batch_is_halved_when_the_device_runs_out_of_memory(monkeypatch):
    sizes = []

    def tight(layout, _):
        sizes.append(len(layout.intensity_unit))
        if sizes[-1] > 1:
            raise torch.OutOfMemoryError

    before(monkeypatch, fitting, "fit_layout", tight)
    run = nmr.fit(small(4), backend="torch", batch_size=2, **FED)
    assert run.wide().to_numpy() == pytest.approx(small(4).truth, rel=0.05)
    assert sorted(sizes) == [1, 1, 1, 1, 2, 2]


@pytest.mark.parametrize("stage", ["prepared", "summarise"])
def test_a_dead_worker_and_a_failed_spectrum_cost_no_other(monkeypatch, tmp_path, stage):
    expected = nmr.fit(small(5), **ALONE).wide()

    def faulty(first, *_):
        name = getattr(first, "task", first).spectrum.name
        if name == "S2" and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        if name == "S4":
            raise ValueError("singular")

    before(monkeypatch, fitting, stage, faulty)
    with pytest.warns(nmr.InputWarning, match="S4 is not fitted.*singular"):
        run = nmr.fit(small(5), **FED)
    assert (tmp_path / "died").exists() and run.wide().equals(expected.drop("S4"))


def test_an_interrupt_during_a_fit_resumes_to_the_same_tables(monkeypatch, tmp_path):
    nmr.fit(small(6), out=tmp_path / "alone", **ALONE)
    fits = []

    def interrupt(*_):
        fits.append(None)
        if len(fits) == 5:
            raise KeyboardInterrupt

    before(monkeypatch, fitting, "fit_layout", interrupt)
    with pytest.raises(KeyboardInterrupt):
        nmr.fit(small(6), out=tmp_path / "fed", **FED)
    saved = len(nmr.load_run(tmp_path / "fed").fits)
    nmr.fit(small(6), out=tmp_path / "fed", resume=True, **FED)
    assert saved >= 2 and len(fits) == 5 + 6 - saved
    assert tables(tmp_path / "fed") == tables(tmp_path / "alone")


def test_a_disk_that_is_full_for_a_worker_stops_the_run(monkeypatch, tmp_path):
    def full(path, _):
        raise store.OutputError(f"cannot write {path}: the disk is full")

    before(monkeypatch, store, "write_bytes", full)
    with pytest.raises(MCCAVIError, match="the disk is full"):
        nmr.fit(small(3), out=tmp_path, **FED)


def test_shared_work_comes_back_in_order_and_an_error_in_it_is_raised_here(tmp_path):
    workers = processes.Processes(2, nmr.ModelSettings(device="cpu"))
    try:
        assert list(in_order(workers, (partial(pow, k, 2) for k in range(9)))) == [k * k for k in range(9)]
        with pytest.raises(InputError, match="no such folder"):
            list(in_order(workers, [partial(nmr.load_run, tmp_path / "missing")]))
    finally:
        workers.close()


def test_a_worker_without_the_disk_gets_the_raw_fid_and_processes_it(tmp_path):
    path = write_nmrml(tmp_path / "a.nmrML", simulate_fid(points=4096))
    planned = make_plan(path, Options(metabolites="Alanine")).spectrum(0)
    expected, sent = planned.source.load(), pickle.dumps(planned.portable(shares_disk=False))
    path.unlink()
    source = pickle.loads(sent).source
    assert source.is_fid and (source.load().intensity == expected.intensity).all()


def test_a_tables_spectra_reach_the_workers_and_a_damaged_one_is_named(tmp_path):
    simulation = small(3)
    blank = replace(simulation.spectra[1], intensity=0 * simulation.spectra[1].intensity)
    folder = write_batman(tmp_path, replace(simulation, spectra=(*simulation.spectra[::2], blank)))
    with pytest.warns(nmr.InputWarning, match="S2 is not fitted.*all zero"):
        assert list(nmr.fit(folder, **FED).fits) == ["S1", "S3"]
