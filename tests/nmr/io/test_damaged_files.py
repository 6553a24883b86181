"""Whatever is done to a file, reading gives a result or an InputError that names it, in bounded memory."""

import os
import re
import shutil
import tracemalloc
import warnings
from functools import cache

import numpy as np
import pytest
from fid_cases import FORMATS, simulate_fid
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import InputWarning, open_spectra, read_batman_folder, read_name_list, read_toml

EXAMPLES = int(os.environ.get("MCCAVI_DAMAGE_EXAMPLES", "20"))
MOST_BYTES = 50e6
NUMBERS = [b"0", b"-1", b"1e308", b"-1e308", b"1e-320", b"nan", b"inf", b"", b"9" * 12, b"9" * 5000, b"0.5"]
WORDS = [
    b"\xff\xff\xff\xff",
    b"\x7f\xff\xff\xff",
    b"\0\0\0\0",
    b"\x7f\xf0\0\0",
    b"\n",
    b'"',
    b"##",
    b"<",
    b"s9999999",
]
ROWS = [(round(4 - k / 20, 2), k * k % 17) for k in range(64)]
JCAMP = "##TITLE= a\n##DATA TYPE= NMR SPECTRUM\n##.OBSERVE FREQUENCY= 400\n##XUNITS= HZ\n##YFACTOR= 2\n"
ERETIC = "<q><Artificial_Eretic_Position>12</Artificial_Eretic_Position>{}</q>"
TEXTS = {
    "columns": {"a.csv": "ppm,a,b\n" + "".join(f"{x},{y},{y + 1}\n" for x, y in ROWS)},
    "rows": {"a.csv": "".join(f"{n};{';'.join(str(row[k]) for row in ROWS)}\n" for k, n in enumerate("sa"))},
    "topspin": {
        "a.txt": "# LEFT = 9 ppm. RIGHT = 1 ppm.\n# SIZE = 64\n" + "".join(f"{y}\n" for _, y in ROWS)
    },
    "compressed": {
        "a.dx": JCAMP + "##.SHIFT REFERENCE= (INTERNAL, TSP, 18, 0.0)\n##FIRSTX= 760\n##LASTX= 0\n"
        "##DELTAX= -40\n##NPOINTS= 20\n##XYDATA= (X++(Y..Y))\n1A0KT%T\n5A4j7LN0JS2\n20F2\n##END=\n"
    },
    "peaks": {
        "a.dx": JCAMP + "##PEAK TABLE= (XY..XY)\n" + "".join(f"{x},{y}\n" for x, y in ROWS) + "##END=\n"
    },
    "processed": {
        "10/pdata/1/procs": "##$BYTORDP= 0\n##$NC_proc= 1\n##$OFFSET= 9\n"
        "##$SF= 500\n##$SI= 64\n##$SW_p= 4000\n",
        "10/pdata/1/1r": "abcde" * 51 + "f",
        "10/pdata/1/title": "rat 7",
        "10/QuantFactorSample.xml": ERETIC.format(
            "<Artificial_Eretic_Concentration>10</Artificial_Eretic_Concentration>"
        ),
    },
    "batman": {
        "NMRdata.txt": "ppm\ta\n" + "".join(f"{x}\t{y}\n" for x, y in ROWS),
        "batmanOptions.txt": "ppmRange - a: (1,3)\nspecFreq - b: 600\n"
        "csFlag - c: 1\nspecNo - d: 1\nrandSeed - e: 2\n",
        "metabolitesList.csv": "Lactate,checked\n",
        "chemShiftPerSpec.csv": "multiplets,pos_in_ppm,a\nLactate,1.33,1.34\n",
        "multi_data.csv": "Metabolite,pos_in_ppm,couple_code,J_constant,no_of_protons\n"
        'Lactate,1.33,"1,2","7.0,2.0",3\nLactate,2.1,-1,"3,-12","0.25,0.75"\n',
    },
    "names": {"a.txt": "My list\n\nAlanine;sure\n1,2-Propanediol, perhaps\n"},
    "toml": {"a.toml": 'seed = 1\nregions = [[1.2, 1.6]]\n[model]\nname = "a"\nwidth = 1,5\n'},
}


@cache
def intact(kind, root):
    folder = root / f"intact-{kind}"
    folder.mkdir()
    if kind in FORMATS:
        write, name, delay = FORMATS[kind]
        write(folder / name, simulate_fid(points=512, delay=delay))
    for name, text in TEXTS.get(kind, {}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    if kind == "zip":
        shutil.make_archive(folder / "a", "zip", intact("processed", root))
    read(kind, folder)  # which also loads what is imported on first use
    return folder


def read(kind, folder):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", InputWarning)
        if kind == "names":
            assert read_name_list(folder / "a.txt", ["Alanine"])
        elif kind == "toml":
            assert isinstance(read_toml(folder / "a.toml"), dict)
        else:
            for source in (
                read_batman_folder(folder).sources if kind == "batman" else open_spectra(folder, mhz=500)
            ):
                spectrum = source.load()
                assert np.isfinite(spectrum.intensity).all()
                assert (np.diff(spectrum.ppm) > 0).all()


def damage(content, rng):
    # Most of what a parser acts on stands near the start.
    start = int(rng.integers(min(len(content), rng.choice([64, 1400, 2**30])) + 1))
    end = start + int(rng.choice([1, 4, 40, 400]))
    numbers = list(re.finditer(rb"-?\d[\d.]*", content[:1400]))
    match int(rng.integers(8)):
        case 0:
            return content[:start]
        case 1:
            return content[:start] + content[end:]
        case 2:
            return content[:start] + content[start:end] * int(rng.choice([2, 500])) + content[end:]
        case 3:
            return content[:start] + rng.bytes(end - start) + content[end:]
        case 4 | 5 | 6 if numbers:
            number = numbers[rng.integers(len(numbers))]
            return content[: number.start()] + NUMBERS[rng.integers(len(NUMBERS))] + content[number.end() :]
    word = WORDS[rng.integers(len(WORDS))]
    return content[: start // 4 * 4] + word + content[start // 4 * 4 + len(word) :]


@pytest.mark.parametrize("kind", [*FORMATS, *TEXTS, "zip"])
@settings(max_examples=EXAMPLES, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32), faults=st.integers(1, 3))
def test_damage_gives_a_clear_error(tmp_path_factory, kind, seed, faults):
    rng = np.random.default_rng(seed)
    folder = shutil.copytree(
        intact(kind, tmp_path_factory.getbasetemp()), tmp_path_factory.mktemp("d") / "in"
    )
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    for index in rng.integers(len(files), size=faults):
        files[index].write_bytes(damage(files[index].read_bytes(), rng))
    tracemalloc.start()
    try:
        read(kind, folder)
    except InputError as error:
        assert str(folder) in str(error)
        assert len(str(error)) < 1_000
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < MOST_BYTES
