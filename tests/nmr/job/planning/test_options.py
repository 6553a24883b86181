import re
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pytest
from nmr.job.samples import small, write_table

from torch_mccavi import InputError
from torch_mccavi.nmr import ModelSettings
from torch_mccavi.nmr.job.planning.inputs import make_plan
from torch_mccavi.nmr.job.planning.options import gather_options, read_config
from torch_mccavi.schema import from_table

CONFIG = """\
panel = "urine"
metabolites = ["Taurine", "Glycine"]
regions = [[1, 2.5], [3.0, 4.0]]
reference = "TSP=0.5mM"
mhz = 600.13
seed = 3
jobs = 2
method = "mcmc"

[model]
max_iterations = 123
"""


@dataclass(frozen=True)
class Inner:
    rate: float = 1.0
    size: int = 1


@dataclass(frozen=True)
class Outer:
    on: bool = False
    kind: Literal["a", "b"] = "a"
    limit: float | None = None
    schedule: tuple[int, int, int] = (1, 2, 3)
    inner: Inner = field(default_factory=Inner)

    def __post_init__(self):
        if self.limit is not None and self.limit < 0:
            raise ValueError("limit must not be negative")


@pytest.fixture
def config(tmp_path):
    def write(text, encoding="utf-8"):
        (path := tmp_path / "job.toml").write_bytes(text.encode(encoding))
        return path

    return write


def test_any_dataclass_is_filled_from_its_annotations():
    table = {"on": True, "kind": " B", "limit": 2, "schedule": [4, 5.0, "6"], "inner": {"rate": 3}}
    filled = from_table(Outer, table, "here", Outer(inner=Inner(size=9)))
    assert repr(filled) == repr(Outer(True, "b", 2.0, (4, 5, 6), Inner(3.0, 9)))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"on": 1}, "here: on must be true or false, not 1"),
        ({"kind": "c"}, "kind must be one of a, b, not 'c'"),
        ({"limit": True}, "limit must be a number"),
        ({"limit": float("nan")}, "limit must be a number"),
        ({"limit": 10**400}, "limit must be a number"),
        ({"limit": -1}, "here: limit must not be negative"),
        ({"schedule": [1, 2]}, "must be a list of 3"),
        ({"inner": {"size": 1.5}}, "here [inner]: size must be a whole number, not 1.5"),
        ({"inner": 3}, "inner must be a table"),
        ({"limt": 3}, "Did you mean 'limit'?"),
        ({"rate": 3}, "It belongs in the [inner] table"),
        ({"zzz": 3}, "The keys are on, kind, limit"),
    ],
)
def test_a_bad_table_names_the_key_and_the_cause(table, message):
    with pytest.raises(InputError, match=re.escape(message)):
        from_table(Outer, table, "here")


def test_config_sets_job_options_and_model_settings(config):
    options = read_config(config(CONFIG))
    assert options.model == ModelSettings(method="mcmc", max_iterations=123)
    assert (options.regions, options.metabolites) == (((1, 2.5), (3, 4)), ("Taurine", "Glycine"))
    assert (options.seed, options.jobs, options.mhz) == (3, 2, 600.13)


def test_config_as_windows_saves_it_reads_the_same(config):
    typed = (
        CONFIG.replace("\n", "\r\n").replace("max_iterations", "Max-Iterations").replace("600.13", "600,13")
    )
    assert read_config(config(typed, "utf-16")) == read_config(config(CONFIG))


def test_flags_come_before_the_config(config):
    given = {"seed": np.int64(0), "method": "NUTS", "scheduler": "tcp://127.0.0.1:1", "mhz": None}
    options = gather_options(config(CONFIG), given)
    assert (options.seed, options.mhz, options.jobs) == (0, 600.13, None)
    assert options.model == ModelSettings(method="nuts", max_iterations=123)


def test_settings_replace_the_model_table(config):
    options = gather_options(config(CONFIG), {"model": ModelSettings(dtype="float32"), "device": "cpu"})
    assert options.model == ModelSettings(dtype="float32", device="cpu")


def test_files_named_in_a_config_are_found_beside_it(config, tmp_path):
    (tmp_path / "names.txt").write_text("Alanine")
    options = read_config(config('library = "own.csv"\nmetabolites = "names.txt"'))
    assert (options.library, options.metabolites) == (str(tmp_path / "own.csv"), str(tmp_path / "names.txt"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "[model]\nmax_iteration = 3",
            "[model]: unknown key 'max_iteration'. Did you mean 'max_iterations'?",
        ),
        ('[model]\nmax_iterations = "many"', "max_iterations must be a whole number"),
        ('[model]\nmethod = "bbvi"', "BBVI does not apply"),
        ('device = "cpu"\n[model]\ndevice = "cuda"', "device is set twice"),
        ('device = "gpu"', "device must be auto, cpu, cuda or cuda:N"),
        ("seed = -1", "seed must be from 0"),
        ("jobs = 0", "jobs must be from 1"),
        ('reference = "TSP"', "NAME=AMOUNT"),
        ('regions = "here"', "ppm ranges"),
        ("seed = ", "not valid TOML"),
    ],
)
def test_a_bad_config_names_the_file(config, text, message):
    with pytest.raises(InputError, match=r"job\.toml.*" + re.escape(message)):
        read_config(config(text))


def test_a_sample_sheet_among_the_spectra_is_not_taken_for_one(tmp_path):
    for each in small(2).spectra:
        write_table(tmp_path / f"{each.name}.csv", each.ppm, [each.intensity], [each.name])
    (tmp_path / "sheet.csv").write_text("spectrum,group\nS1,A\nS2,B\n")
    options = gather_options(None, {"samples": tmp_path / "sheet.csv", "mhz": 600, "metabolites": "Alanine"})
    assert [each.name for each in make_plan(tmp_path, options).sources] == ["S1", "S2"]
