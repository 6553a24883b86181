"""The server over its own loopback socket: what it refuses, and what a fault leaves behind."""

import json
import shlex
import shutil
import threading
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import quote, urlsplit

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nmr.job.samples import contents, wait_until
from nmr.review.small_study import AMOUNTS, STRAY_PPM, write_study
from scipy import stats

from torch_mccavi import nmr
from torch_mccavi.cli import main
from torch_mccavi.nmr.job.output.store import locked
from torch_mccavi.nmr.job.planning.decisions import read_decisions
from torch_mccavi.nmr.review.server import listen
from torch_mccavi.nmr.review.session import Session
from torch_mccavi.nmr.study.components import principal_components

pytestmark = pytest.mark.filterwarnings("ignore::torch_mccavi.nmr.InputWarning")
OPTIONS = {"metabolites": "Alanine,Acetate", "mhz": 600, "jobs": 1, "progress": False}


class Client:
    def __init__(self, root):
        self.root, self.session = root, Session(root, 1)
        self.server, address = listen(self.session, 0)
        self.port, self.token = urlsplit(address).port, address.split("=")[1]
        self.thread = threading.Thread(target=self.server.serve_forever, args=(0.05,))
        self.thread.start()

    def ask(self, path, body=None, **headers):
        connection = HTTPConnection("127.0.0.1", self.port)
        headers = {key: text for key, text in ({"X-Token": self.token} | headers).items() if text is not None}
        connection.request("GET" if body is None else "POST", path, body and json.dumps(body), headers)
        response = connection.getresponse()
        return response.status, response.read().decode()

    def part(self, name):
        return json.loads(self.session.page_state.part(name))

    def decide(self, action, metabolite, spectrum, **more):
        return self.ask(
            "/decide",
            {"run": "out", "action": action, "metabolite": metabolite, "spectrum": spectrum, **more},
        )

    def move(self, spectrum, ppm, **more):
        shifts = nmr.load_run(self.root / "out").shifts.query("metabolite == 'Acetate'").set_index("spectrum")
        return self.decide(
            "move", "Acetate", spectrum, expected_ppm=shifts.expected_ppm[spectrum], ppm=ppm, **more
        )

    def tables(self):
        assert self.ask("/table?run=out&name=compounds.csv")[0] == 200
        return tables(self.root / "out")


def tables(folder):
    return {path: text for path, text in contents(folder).items() if path.suffix in (".csv", ".tsv", ".txt")}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    outside = tmp_path_factory.mktemp("outside")
    (outside / "secret.csv").write_text("secret")
    nmr.fit(write_study(outside / "root" / "spectra"), out=outside / "root" / "out", **OPTIONS)
    (outside / "root" / "link").symlink_to(outside)
    shutil.copytree(Path(__file__).parents[1] / "job/output/format_2_run", outside / "root" / "old")
    threads = set(threading.enumerate())
    client = Client(outside / "root")
    assert client.ask("/choose", {"path": "out"})[0] == 200
    yield client
    client.server.shutdown()
    client.session.close()
    wait_until(lambda: set(threading.enumerate()) <= threads)


@pytest.mark.parametrize(
    "headers",
    [
        {"X-Token": None},
        {"X-Token": "é"},
        {"Host": "foreign.example"},
        {"Host": "127.0.0.1.foreign.example:{}"},
        {"Origin": "http://foreign.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
    ],
)
def test_every_route_refuses_a_request_that_is_not_its_pages(client, headers):
    headers = {key: text and text.format(client.port) for key, text in headers.items()}
    for rule in client.server.app.url_map.iter_rules():
        assert client.ask(rule.rule, {"path": "old"} if "POST" in rule.methods else None, **headers)[0] == 403


def test_its_own_page_is_answered_on_loopback_alone(client):
    assert client.server.socket.getsockname()[0] == "127.0.0.1"
    assert client.ask(f"/?token={client.token}", **{"X-Token": None})[0] == 200
    _, listing = client.ask("/folder?path=", Origin=f"http://127.0.0.1:{client.port}")
    assert json.loads(listing)["entries"] == [["old", "run"], ["out", "run"], ["spectra", "folder"]]


@pytest.mark.parametrize(
    "path", ["..", "../secret.csv", "spectra/../../secret.csv", "link", "link/secret.csv", "{}"]
)
def test_a_path_that_climbs_out_is_refused(client, path):
    path = path.format(client.root.parent)
    assert client.ask(f"/folder?path={quote(path)}")[0] == client.ask("/choose", {"path": path})[0] == 403
    for route in ("/start", "/inspect"):
        for key in ("source", "out", "samples", "library", "calibration"):
            assert client.ask(route, {"source": "spectra", key: path})[0] == 403
    assert client.ask(f"/table?run=out&name={quote('../' + path)}")[0] == 409
    assert client.ask(f"/{path.lstrip('/')}")[0] == 404


def test_a_table_that_is_a_link_out_of_the_run_is_not_served(client):
    table, kept = client.root / "out/shifts.csv", client.root / "out/kept"
    table.rename(kept)
    table.symlink_to(client.root.parent / "secret.csv")
    status, text = client.ask("/table?run=out&name=shifts.csv")
    kept.replace(table)
    assert status == 409 and "secret" not in text


JUNK = st.none() | st.floats() | st.text(max_size=5) | st.lists(st.integers(), max_size=1)


@given(
    st.dictionaries(
        st.sampled_from(["metabolite", "spectrum", "expected_ppm", "run", "other"]), JUNK, min_size=1
    )
)
def test_a_bad_decision_gets_a_message(client, junk):
    move = {
        "run": "out",
        "action": "move",
        "metabolite": "Acetate",
        "spectrum": "S1",
        "expected_ppm": 5,
        "ppm": 2,
    }
    assert client.ask("/decide", move | junk)[0] in (400, 409) and client.part("decisions") == []


def test_a_failed_refit_shows_its_message_and_changes_nothing(client):
    before, path = client.tables(), client.root / "spectra/S2.csv"
    content = path.read_bytes()
    path.write_bytes(content[:-200])
    client.session._fitters[0].kill()  # or it may have read the whole file already, and would fit that
    assert client.move("S2", 1.95)[0] == 200
    wait_until(lambda: client.part("status")["error"])
    path.write_bytes(content)
    assert "S2 or the library is no longer as it was fitted" in client.part("status")["error"]
    assert client.tables() == before and read_decisions(client.root / "out/decisions.json") == ()


def test_stopping_takes_back_a_move_or_an_addition_and_nothing_else(client):
    before, decisions = client.tables(), client.root / "out/decisions.json"
    with client.session._fitters[0]._turn:  # as if it were busy
        assert client.move("S1", 1.95, for_all=True)[0] == client.decide("reject", "Alanine", "S4")[0] == 200
        assert len(client.part("status")["refitting"]) == 6 and len(read_decisions(decisions)) == 2
        assert client.ask("/stop", {"run": "out"})[0] == 200
    (rejection,) = read_decisions(decisions)
    assert client.tables() != before and client.ask("/undo", {"run": "out", "id": rejection.id})[0] == 200
    assert "undone already" in client.ask("/undo", {"run": "out", "id": rejection.id})[1]
    with client.session._fitters[0]._turn:
        assert client.decide("add", "Lactate", None)[0] == 200
        wait_until(lambda: client.part("status")["fit"])
        client.ask("/stop", {"run": "out"})
    wait_until(lambda: "stopped" in client.part("status")["error"])
    assert client.tables() == before and [each.action for each in read_decisions(decisions)] == ["reject"]


def test_the_example_fills_in_a_form_that_can_be_read(client):
    form = json.loads(client.ask("/example", {"run": None})[1])
    found = json.loads(client.ask("/inspect", form)[1])
    shutil.rmtree(client.root / "example")
    assert found == {"found": "16 spectra at 600 MHz.", "samples": form["samples"], "cohort": True}


def test_tabs_and_commands_take_turns_and_the_command_repeats_the_tables(client, tmp_path, monkeypatch):
    out = client.root / "out"
    with locked(out):
        status, text = client.decide("reject", "Alanine", "S1")
    assert status == 409 and "another run is writing" in text
    (sheet := tmp_path / "sheet.csv").write_text("spectrum,ph\nS3,7.1\n")
    nmr.fit(client.root / "spectra", out=out, resume=True, reference="Alanine=2mM", samples=sheet, **OPTIONS)

    tabs = [threading.Thread(target=client.decide, args=("accept", "Alanine", f"S{k}")) for k in range(1, 7)]
    for step in (threading.Thread.start, threading.Thread.join):
        [*map(step, tabs)]
    assert client.move("S1", 1.95, for_all=True)[0] == client.move("S3", STRAY_PPM)[0] == 200
    reviewed = client.tables()
    assert sum(each.undone is None for each in read_decisions(out / "decisions.json")) == 8
    assert list(nmr.load_run(out).wide("mean_mM").Acetate) == pytest.approx(
        [0, 0, 2 * AMOUNTS[2, 2] / AMOUNTS[2, 1], 0, 0, 0], rel=0.05, abs=0.05
    )
    monkeypatch.chdir(tmp_path)
    assert main([*shlex.split(client.part("status")["command"])[1:], "--jobs", "1"]) == 0
    assert tables(tmp_path / "repeated") == reviewed


def test_a_run_of_an_earlier_release_is_shown_and_left_as_it_is(client):
    before = contents(client.root / "old")
    assert client.ask("/choose", {"path": "old"})[0] == 200
    wait_until(lambda: client.part("run") and not client.part("status")["updating"])
    assert client.part("spectrum/1")["name"] == "S2"
    assert client.ask("/curves?run=old&spectrum=S2&metabolite=Acetate")[0] == 200
    assert "0.2.0 fitted this run" in client.ask("/decide", {"run": "old", "action": "reject"})[1]
    assert "not open any more" in client.decide("reject", "Alanine", "S1")[1]
    assert {
        path: text for path, text in contents(client.root / "old").items() if path.name[0] != "."
    } == before


def test_the_components_are_those_of_the_correlation_matrix():
    rng = np.random.default_rng(0)
    values = np.exp(rng.normal(size=(30, 2)) @ rng.normal(size=(2, 6)) + rng.normal(0, 0.3, (30, 6)))
    filled, absent = values.copy(), np.zeros(values.shape, bool)
    values[:2, 0], absent[0, 0] = np.nan, True
    filled[:2, 0] = values[2:, 0].min() / 2, np.exp(np.median(np.log(values[2:, 0])))
    found, (variances, vectors) = (
        principal_components(values, absent),
        np.linalg.eigh(np.corrcoef(np.log(filled).T)),
    )
    assert found.shares == pytest.approx(variances[:2:-1] / 6)
    assert np.abs(found.scores) == pytest.approx(np.abs(stats.zscore(np.log(filled)) @ vectors[:, :2:-1]))
