import pytest

from torch_mccavi.cli import main
from torch_mccavi.errors import InputError
from torch_mccavi.nmr.library import for_spectrum, select_metabolites
from torch_mccavi.nmr.library.built_in import built_in
from torch_mccavi.nmr.library.spin_file import format_compounds, read_compounds

OWN = """format = 1

["L-Lactic acid".spins]
H2 = { ppm = 4.2, j = { H3 = 7.0 } }
H3 = { ppm = 1.25, protons = 3 }

[Mine]
synonyms = ["Drug 7"]
pka = 4.0
[Mine.spins]
A = { ppm = 2.5, protonation = 0.2 }
"""


@pytest.fixture
def save(tmp_path):
    def write(text, name="own.toml", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding=encoding)
        return tmp_path / name

    return write


def contents(compounds):
    return [
        (each.name, each.spins, set(each.couplings), each.forms, each.pka, each.fitted) for each in compounds
    ]


def test_the_built_in_library_survives_writing_and_reading(save):
    assert contents(read_compounds(save(format_compounds(built_in())))) == contents(built_in())


def test_own_spin_systems_replace_built_in_ones_and_follow_the_spectrum(save):
    chosen = select_metabolites("Lactate,drug 7,Formate", library=save(OWN))
    lactate, drug, _ = for_spectrum(chosen, mhz=400, standard="DSS", ph=4.0)
    assert [each.name for each in chosen] == ["Lactate", "drug 7", "Formate"]
    assert lactate.multiplets[0].position == pytest.approx(1.235)
    assert drug.multiplets[0].position == pytest.approx(2.585, abs=1e-3)
    names = [each.name for each in select_metabolites("Drug 7", panel="serum", library=save(OWN))]
    assert names[:2] == ["Drug 7", "L-Lactic acid"]
    assert not {"Lactate", "Mine"} & set(names)


@pytest.mark.parametrize(
    ("text", "name", "encoding"),
    [
        (OWN, "own.TOML.txt", "utf-16"),
        (
            OWN.replace("ppm", "PPM").replace("j =", "J =").replace("format", "Format"),
            "own.toml",
            "utf-8-sig",
        ),
        (OWN.replace("protons = 3 }", "protons = 3, j = { H2 = 7 } }"), "own.toml", "utf-8"),
        (OWN.replace('"Drug 7"', "“Drug 7”"), "own.toml", "utf-8"),
    ],
)
def test_files_as_people_save_them(save, text, name, encoding):
    expected = [each.multiplets[0].offsets_hz for each in select_metabolites(library=save(OWN, "clean.toml"))]
    found = select_metabolites(library=save(text, name, encoding))
    assert [each.multiplets[0].offsets_hz for each in found] == expected


CHAIN = "".join(f"C{k} = {{ ppm = {1 + k / 10}, j = {{ C{k + 1} = 7 }} }}\n" for k in range(12))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format = 1", "", "begins with the line `format = 1`"),
        ("format = 1", "format = 2", "has format 2"),
        ("ppm = 4.2,", "", "L-Lactic acid: spin H2: ppm is missing"),
        ("ppm = 4.2", "ppm = 2520", "spin H2: ppm must lie between"),
        ("ppm = 4.2", "ppm = nan", "ppm must be a number"),
        ("ppm = 4.2", "ppm = 4,2", "line 4"),
        ("protons = 3", "proton = 3", "Did you mean 'protons'"),
        ("protons = 3", "protons = 1.5", "whole number"),
        ("H3 = 7.0", "H4 = 7.0", "j to H4: there is no such spin"),
        ("H3 = 7.0", "H2 = 7.0", "equivalent protons"),
        ("H3 = 7.0", "H3 = inf", "at most 1000 Hz"),
        ("H3 = 7.0", "H3 = [7, 1]", "for each pka"),
        ("j = { H3 = 7.0 }", "j = 7.0", "j: must be a table"),
        ("protons = 3 }", "protons = 3, j = { H2 = 6 } }", "6.0 Hz here, but 7.0 Hz at H2"),
        ("protons = 3", 'form = "beta"', "one of the compound's forms"),
        ("pka = 4.0", "pka = [4, 9]", "one value for each pka"),
        ("pka = 4.0", "pka = 4\nforms = { a = 37, b = 63 }", "add up to at most 1"),
        ("[Mine.spins]", "[mine.spins]", "the same name"),
        ("[Mine.spins]\n", "", "Mine: has 0 spins"),
        ("A = {", CHAIN + "C12 = {", "8,192 states"),
    ],
)
def test_errors_name_the_file_and_the_place(save, old, new, cause):
    with pytest.raises(InputError, match="own.toml.*" + cause):
        read_compounds(save(OWN.replace(old, new)))


def test_a_printed_entry_is_a_library(save, capsys):
    assert main(["library", "alanine", "--toml"]) == 0
    (alanine,) = read_compounds(save(capsys.readouterr().out))
    assert (alanine.name, alanine.areas.sum()) == ("Alanine", 4)
