from collections import Counter

import pytest

from torch_mccavi.cli import main
from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import InputWarning
from torch_mccavi.nmr.io.files.names import stem
from torch_mccavi.nmr.library import (
    PANELS,
    for_spectrum,
    for_standard,
    same_metabolite,
    select_metabolites,
    split_names,
)
from torch_mccavi.nmr.library.built_in import built_in, find
from torch_mccavi.nmr.library.listing import provenance

TABLE = (
    "Metabolite,pos_in_ppm,couple_code,J_constant,relative_intensity\n"
    "L-Lactic acid,1.25,1,7,3\nMine,2.5,0,,1\nMine,3.5,0,,2\n"
)


def test_sizes():
    urine = [each.name for each in select_metabolites(panel="Urine")]
    assert len(built_in()) >= 230
    assert Counter(map(provenance, built_in()))["recalled"] <= 15
    assert all(each.sources for each in built_in() if each.fitted)
    assert {panel for each in built_in() for panel in each.panels} == set(PANELS)
    assert set(urine) < {each.name for each in built_in() if "urine-extended" in each.panels}
    assert len(urine) >= 50
    assert {"TSP", "Creatinine", "Hippurate"} <= set(urine)
    assert {"Glucose", "Lactate"} <= {each.name for each in select_metabolites(panel="serum")}


def test_no_name_means_two_compounds():
    keys = Counter(key for each in built_in() for key in {stem(name) for name in (each.name, *each.synonyms)})
    assert max(keys.values()) == 1


@pytest.mark.parametrize("standard", [None, "glucose"])
def test_every_entry_makes_sound_multiplets(standard):
    for metabolite in for_standard(select_metabolites([each.name for each in built_in()]), standard):
        assert metabolite.multiplets
        for multiplet in metabolite.multiplets:
            assert -0.03 < multiplet.position < 9.5
            assert not (4.6 < multiplet.position < 5.0 and multiplet.quantifies)
            assert 0 < multiplet.max_shift < 0.4
            assert min(multiplet.areas) > 0


# Hydrogens on carbon, counted from each structure.
PROTONS = {
    "Acetylcarnitine": 17, "Arginine": 7, "Carnitine": 14, "Choline": 13, "Citrate": 4, "DSS": 15,
    "Glucose": 7, "HEPES": 16, "Histidine": 5, "Indoxyl sulfate": 5, "Inosine": 8, "Isoleucine": 10,
    "Lactate": 4, "Lactose": 14, "Leucine": 10, "Lysine": 9, "Mannitol": 8, "Methionine": 8,
    "myo-Inositol": 6, "Ornithine": 7, "Phenylalanine": 8, "Proline": 7, "Proline betaine": 13,
    "Sucrose": 14, "tau-Methylhistidine": 8, "Trigonelline": 7, "Tryptophan": 8, "TSP": 9, "Valine": 8,
    "Anserine": 12, "Azelate": 14, "Ca-EDTA": 12, "Carnosine": 9, "CTP": 8, "EDTA": 12, "GTP": 7,
    "Glucose 6-phosphate": 7, "Glutathione": 10, "Glycerophosphocholine": 18, "Maltose": 14, "Mg-EDTA": 12,
    "NAD": 18, "Oxidized glutathione": 20, "Spermidine": 14, "UDP-glucose": 15,
}  # fmt: skip


def test_protons_agree_with_the_formula():
    found = {
        each.name: sum(one.protons for one in each.multiplets) for each in select_metabolites(list(PROTONS))
    }
    assert found == pytest.approx(PROTONS, rel=0.002)


# Across a trans double bond, and within a CH2 of a five-membered acetal.
UNUSUAL_HZ = {"Ferulate": 16, "Glutaconate": 15.6, "Urocanate": 16, "Levoglucosan": -7.7}


def test_couplings_are_physical():
    for each in built_in():
        for coupling in each.couplings:
            usual = -19 < coupling.hz < -10 or -2.5 < coupling.hz < 12.5
            assert usual or abs(coupling.hz - UNUSUAL_HZ.get(each.name, 0)) < 0.5, (each.name, coupling)


def test_the_media_panel_holds_a_medium():
    names = {each.name for each in select_metabolites(panel="media")}
    assert {"Glucose", "Glutamine", "Pyroglutamate", "Cystine", "Lactate", "Tryptophan", "HEPES"} <= names


def test_synonyms_keep_the_typed_name():
    typed = ["L-Lactic acid", "citric ACID", "tmao", "β-Hydroxybutyric acid", "N,N-dimethylglycine"]
    chosen = select_metabolites(", ".join(typed))
    assert [each.name for each in chosen] == typed
    assert [round(each.multiplets[0].position, 1) for each in chosen] == [1.3, 2.5, 3.3, 1.2, 2.9]
    assert same_metabolite("tmsp", "TSP")
    assert same_metabolite("L-Tartaric acid", "Tartrate")
    assert not same_metabolite("Alanine", "beta-Alanine")


@pytest.mark.parametrize(
    "typed", ["HMDB0000190", "hmdb00190", "CHEBI:422", "ChEBI 422", "C00186", "kegg:C00186"]
)
def test_an_identifier_stands_for_the_name(typed, capsys):
    assert [each.name for each in select_metabolites(f"Alanine,{typed}")] == ["Alanine", "Lactate"]
    assert main(["library", typed]) == 0
    assert capsys.readouterr().out.startswith("Lactate\n  Synonyms: Lactic acid\n  Identifiers: HMDB0000190")


def test_an_identifier_finds_a_compound_of_ones_own(tmp_path):
    (path := tmp_path / "own.csv").write_text(TABLE + "Xanthine,7.9,0,,1\nC00186,3,0,,1\n")
    chosen = select_metabolites("HMDB0000292,C00186", library=path)
    assert [(each.name, each.multiplets[0].position) for each in chosen] == [("Xanthine", 7.9), ("C00186", 3)]


def test_a_panel_that_no_real_sample_has_tested_says_so():
    with pytest.warns(InputWarning, match="faeces panel has not been tested"):
        assert "Butyrate" in [each.name for each in select_metabolites(panel="Feces")]


# Peaks of two wines, of pH 2.98 and 3.64, with ethanol at its listed position.
@pytest.mark.parametrize(
    ("name", "spin", "ppm"),
    [
        ("Acetate", 0, (2.089, 2.079)),
        ("Succinate", 0, (2.663, 2.640)),
        ("Lactate", 1, (1.416, 1.394)),
        ("Tartrate", 0, (4.623, 4.522)),
    ],
)
def test_acids_lie_where_wines_have_them(name, spin, ppm):
    compound = find(name)
    assert compound.spins[spin].ppm + compound.titration([2.98, 3.64])[spin] == pytest.approx(ppm, abs=0.005)


def test_commas_inside_names():
    assert split_names("TSP,1,2-Propanediol,3-HB,N,N-DMG,2PY,") == [
        "TSP",
        "1,2-Propanediol",
        "3-HB",
        "N,N-DMG",
        "2PY",
    ]


def test_panel_with_further_names():
    names = [each.name for each in select_metabolites("lactic acid,DSS,Malate", panel="urine")]
    assert names[:3] == ["lactic acid", "DSS", "Malate"]
    assert "Citrate" in names
    assert not {"Lactate", "TSP"} & set(names)


def test_limits_span_all_scales_until_one_is_known():
    (wide,) = (each for each in select_metabolites(panel="urine") if each.name == "Alanine")
    for standard, position in [("TSP", 1.485), ("DSS", 1.470), ("glucose", 1.474)]:
        narrow = for_spectrum([wide], mhz=600, standard=standard, ph=7.4)[0].multiplets[0]
        assert (narrow.position, narrow.max_shift) == (position, 0.01)
        assert abs(position - wide.multiplets[0].position) + 0.01 <= wide.multiplets[0].max_shift + 1e-9


def test_deuterated_dss_sets_its_own_scale():
    assert for_standard(select_metabolites("DSS"), "TSP")[0].multiplets[0].position == 0


def test_own_table(tmp_path):
    path = tmp_path / "own.csv"
    path.write_text(TABLE)
    assert [(each.name, len(each.multiplets)) for each in select_metabolites(library=path)] == [
        ("L-Lactic acid", 1),
        ("Mine", 2),
    ]
    (tmp_path / "list.txt").write_text("Lactate\nFormate\n")
    lactate, formate = for_standard(select_metabolites(str(tmp_path / "list.txt"), library=path), "TSP")
    assert (lactate.name, lactate.multiplets[0].position, formate.multiplets[0].position) == (
        "Lactate",
        1.25,
        pytest.approx(8.46, abs=0.001),
    )
    names = {each.name for each in select_metabolites(panel="serum", library=path)}
    assert {"L-Lactic acid", "Mine", "Glucose"} <= names
    assert "Lactate" not in names


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"names": "Hipurate"}, "Did you mean 'Hippurate'"),
        ({"names": "Hipurate,Lactate,Madeupine"}, "2 unknown .*\n.*'Hippurate'.*\n  'Madeupine'"),
        ({"names": "Lactate,lactic acid"}, "same metabolite"),
        ({"names": "Lactate,HMDB0000190"}, "same metabolite"),
        ({"names": "HMDB0000292"}, "It stands for Xanthine"),
        ({"names": "CHEBI:1"}, "try the name"),
        ({"names": "3-Methylhistidine"}, "both ways round"),
        ({"names": "absent.txt"}, "no such file"),
        ({"panel": "saliva"}, "urine, serum, media"),
        ({}, "no metabolites were chosen"),
    ],
)
def test_errors(arguments, cause):
    with pytest.raises(InputError, match=cause):
        select_metabolites(**arguments)


def test_command(capsys):
    def output(*arguments):
        assert main(["library", *arguments]) == 0
        return capsys.readouterr().out

    assert f"{len(built_in())} metabolites" in output()
    assert "Hippurate" not in output("--panel", "serum")
    assert "1.333" in output("lactic", "acid")
    assert "Formic acid" in output("8.46")
    assert "at 400 MHz" in output("Gln", "--panel", "media")
    assert "only recalled" in output("acetoin")
    assert main(["library", "hipurate"]) == 1
    assert "Hippurate" in capsys.readouterr().err
