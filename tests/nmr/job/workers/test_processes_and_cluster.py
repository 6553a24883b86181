"""Real worker processes and a real Dask cluster, and what happens when they die."""

import subprocess
import sys
import threading
from contextlib import ExitStack
from unittest.mock import Mock

import psutil
import pytest
from nmr.job.samples import read_rows, small, start_python, wait_until, watch_fits, write_batman

from torch_mccavi import InputError, MCCAVIError, nmr
from torch_mccavi.cli import main
from torch_mccavi.nmr.job.workers import cluster, machine, processes

only_linux = pytest.mark.skipif(sys.platform != "linux", reason="the fault reaches workers through a fork")

FAULTY_FIT = """\
import os, pathlib, signal, sys, time
from torch_mccavi import nmr
from torch_mccavi.nmr import fitting

def die(once=None):
    if once is None or not pathlib.Path(once).exists():
        pathlib.Path(once or "died always").touch()
        os.kill(os.getpid(), signal.SIGKILL)

def faulty(tasks, *others, real=fitting.fit_tasks):
    name = tasks[0].spectrum.name
    {fault}
    return real(tasks, *others)

fitting.fit_tasks = faulty
"""
FIT = 'nmr.fit(sys.argv[1], out="out", jobs=2, device="cpu")\n'
NO_SHARED_DISK = """
def refuse(event, arguments):
    if event == "open" and str(arguments[0]).startswith({folders!r}):
        raise FileNotFoundError(arguments[0])

sys.addaudithook(refuse)
"""


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return write_batman(tmp_path_factory.mktemp("input"), small(6))


@pytest.fixture(scope="module")
def expected(source, tmp_path_factory):
    run = nmr.fit(source, out=tmp_path_factory.mktemp("serial"), jobs=1, device="cpu", progress=False)
    return read_rows(run.folder / "concentrations.csv")


@pytest.fixture
def start(tmp_path):
    with ExitStack() as stack:

        def started(*arguments, **options):
            process = stack.enter_context(start_python(*arguments, cwd=tmp_path, **options))
            stack.callback(process.kill)
            return process

        yield started


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@only_linux
def test_a_killed_run_takes_its_workers_along_and_resumes_to_the_same_table(
    source, expected, tmp_path, start, monkeypatch
):
    (tmp_path / "job.py").write_text(FAULTY_FIT.format(fault='if name > "S3": time.sleep(600)') + FIT)
    out, job = tmp_path / "out", start("job.py", source)
    wait_until(lambda: len(list(out.glob("store/*.safetensors"))) == 3 or job.poll() is not None)
    with pytest.raises(MCCAVIError, match="another run is writing"):
        nmr.fit(source, out=out, resume=True, device="cpu")
    workers = psutil.Process(job.pid).children()
    assert len(workers) == 2
    job.kill()
    wait_until(lambda: all(map(is_gone, workers)), 30)
    assert list(nmr.load_run(out).fits) == ["S1", "S2", "S3"]

    calls = watch_fits(monkeypatch)
    assert main(["fit", str(source), "--out", str(out), "--resume", "--jobs", "1", "--device", "cpu"]) == 0
    assert calls == [["S4"], ["S5"], ["S6"]]
    assert read_rows(out / "concentrations.csv") == expected


@only_linux
def test_a_lost_worker_is_replaced_and_a_spectrum_that_always_kills_one_is_named(
    source, expected, tmp_path, start
):
    fault = 'if name in ("S2", "S5"): die("died once" if name == "S2" else None)'
    (tmp_path / "job.py").write_text(FAULTY_FIT.format(fault=fault) + FIT)
    assert start("job.py", source).wait(240) == 0
    assert (tmp_path / "died once").exists()
    assert read_rows(tmp_path / "out" / "concentrations.csv") == [
        r for r in expected if r["spectrum"] != "S5"
    ]
    assert "worker died" in nmr.load_run(tmp_path / "out").failures["S5"]


def test_spawned_workers_do_not_run_an_unguarded_script_again(source, expected, tmp_path, start):
    # A second thread rules out a fork, as on macOS, on Windows or in a notebook.
    (tmp_path / "job.py").write_text(
        "import sys, threading, time\nfrom torch_mccavi import nmr\nprint('once')\n"
        "threading.Thread(target=time.sleep, args=(600,), daemon=True).start()\n" + FIT
    )
    printed, told = start(
        "job.py", source, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ).communicate(timeout=240)
    assert printed == "once\n" and "2 processes" in told
    assert read_rows(tmp_path / "out" / "concentrations.csv") == expected


def test_spawned_workers_all_start_before_any_is_waited_for(monkeypatch):
    events = []

    def start_one(self):
        connection = Mock(send=lambda batch: events.append("send"))
        self._processes[connection] = None
        events.append("start")
        return connection

    monkeypatch.setattr(processes.Processes, "_start", start_one)
    workers = processes.Processes(3, nmr.ModelSettings())
    while workers.has_room():
        workers.submit(object())
    assert events == ["start"] * 3 + ["send"] * 3


def test_by_default_workers_must_fit_in_memory_and_pay_for_their_start(monkeypatch):
    settings = nmr.ModelSettings(device="cpu", backend="numba")
    monkeypatch.setattr(machine, "usable_cores", lambda: 8)
    monkeypatch.setattr(machine, "free_memory", lambda: 1000)
    monkeypatch.setattr(threading, "active_count", lambda: 2)
    assert [processes.default_jobs(settings, multiplets, 1) for multiplets in (50, 500, 50_000)] == [1, 3, 8]
    assert [processes.default_jobs(settings, 50_000, size) for size in (300, 2000)] == [3, 1]


def test_a_containers_share_limits_the_cores_and_the_memory(monkeypatch, tmp_path):
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(machine, "_CONTROL_GROUP", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: Mock(available=9000))
    (tmp_path / "memory.stat").write_text("anon 300\nfile 600\n")
    for quota, limit, expected in (("max", "max", (64, 9000)), (250_000, 1000, (3, 700))):
        (tmp_path / "cpu.max").write_text(f"{quota} 100000")
        (tmp_path / "memory.max").write_text(f"{limit}\n")
        assert (machine.usable_cores(), machine.free_memory()) == expected


@pytest.fixture
def scheduler():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        protocol="tcp://",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
    ) as started:
        yield started


@pytest.mark.skipif(sys.platform == "win32", reason="uses SIGKILL")
def test_a_dask_run_that_loses_a_worker_gives_the_same_table(
    source, expected, scheduler, tmp_path, start, capsys
):
    from distributed import Client

    out, address = tmp_path / "out", scheduler.scheduler_address
    preload = FAULTY_FIT.format(fault='if name == "S3": die("died once")')
    (tmp_path / "faults.py").write_text(preload + NO_SHARED_DISK.format(folders=(str(source), str(out))))
    worker = (
        f"-m distributed.cli.dask_worker {address} --host 127.0.0.1 --nthreads 1 --no-nanny --no-dashboard"
    )
    for _ in range(2):
        start(
            *worker.split(),
            "--dashboard-address",
            "127.0.0.1:0",
            "--preload",
            "faults.py",
            stderr=subprocess.DEVNULL,
        )
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=240)
        assert main(["fit", str(source), "--out", str(out), "--scheduler", address, "--device", "cpu"]) == 0
        assert len(client.nthreads()) == 1
        assert read_rows(out / "concentrations.csv") == expected

        run = nmr.fit(source, spectra=2, scheduler=client, device="cpu")
        assert run.wide().loc["S2", "Alanine"] == pytest.approx(float(expected[2]["mean"]), rel=1e-8)
        assert client.status == "running"

        learned = nmr.fit(small(8), cohort=True, scheduler=client, device="cpu")
        serial = nmr.fit(small(8), cohort=True, jobs=1, device="cpu")
        # Kernels that were just compiled, and the same ones from the cache, can differ in the last bit.
        assert learned.wide().to_numpy() == pytest.approx(serial.wide().to_numpy(), rel=1e-10)


def test_a_cluster_without_workers_is_waited_for_and_a_lost_scheduler_is_an_error(scheduler, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 1)
    address, said = scheduler.scheduler_address, []
    workers = cluster.Cluster(address, lambda message: (said.append(message), scheduler.close()))
    with pytest.raises(MCCAVIError, match="connection to the Dask scheduler was lost"):
        workers.call(abs, -1)
    workers.close()
    assert "no workers" in said[0]
    with pytest.raises(InputError, match="cannot reach a Dask scheduler"):
        nmr.fit(small(1), scheduler=address)
