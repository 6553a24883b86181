import tempfile
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_mccavi.nmr.library import pattern_cache, patterns
from torch_mccavi.nmr.library.built_in import find

CITRATE = find("Citrate")


def in_a_new_run(compound=CITRATE, mhz=600.0, detail="variants"):
    patterns.patterns.cache_clear()
    shifts, couplings = (tuple(s.ppm for s in compound.spins), tuple(c.hz for c in compound.couplings))
    return patterns.patterns(compound, mhz, shifts, couplings, detail)


@pytest.fixture
def simulations(tmp_path, monkeypatch):
    monkeypatch.setenv("MCCAVI_CACHE", str(tmp_path))
    calls, simulate = [], patterns._simulated
    monkeypatch.setattr(patterns, "_simulated", lambda *each: calls.append(each) or simulate(*each))
    return calls


def files(folder):
    return [path for path in Path(folder).rglob("*") if path.is_file()]


def test_a_later_run_gets_the_very_same_patterns_without_simulating(simulations):
    first = in_a_new_run(find("Glutamate"))
    assert any(each.variants and each.slopes for each in first)
    assert in_a_new_run(find("Glutamate")) == first
    assert len(simulations) == 1


def test_another_entry_field_detail_or_version_is_simulated_anew(simulations, monkeypatch):
    listed = in_a_new_run()
    doubled = replace(CITRATE, spins=tuple(replace(s, protons=2 * s.protons) for s in CITRATE.spins))
    assert in_a_new_run(doubled) != listed
    assert in_a_new_run(mhz=400.0) != listed
    in_a_new_run(detail="lines")
    monkeypatch.setattr(pattern_cache, "_code", lambda: "a later version")
    assert in_a_new_run() == listed
    assert len(simulations) == 5


@given(st.integers(0, 10**6), st.binary(max_size=8), st.booleans())
def test_damage_changes_no_pattern_and_is_mended(place, noise, cut_short):
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("MCCAVI_CACHE", folder)
        expected = in_a_new_run()
        (path,) = files(folder)
        content = path.read_bytes()
        place %= len(content)
        path.write_bytes(content[:place] + noise + (b"" if cut_short else content[place + 1 :]))
        assert in_a_new_run() == expected
        patch.setattr(patterns, "_simulated", None)
        assert in_a_new_run() == expected


@pytest.mark.parametrize("chosen", ["a file", ""])
def test_without_a_usable_folder_it_simulates_each_time(chosen, simulations, tmp_path, monkeypatch):
    (tmp_path / "a file").write_text("mine")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MCCAVI_CACHE", chosen)
    assert in_a_new_run() == in_a_new_run()
    assert len(simulations) == 2
    assert [path.read_text() for path in files(tmp_path)] == ["mine"]


def test_a_full_file_starts_anew(simulations, tmp_path):
    in_a_new_run()
    (path,) = files(tmp_path)
    content = path.read_bytes()
    path.write_bytes(b"x" * (pattern_cache.LARGEST_FILE_BYTES + 1))
    in_a_new_run()
    assert path.read_bytes() == content
