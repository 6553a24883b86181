import pickle
from dataclasses import replace

import numpy as np
import pytest
from spin_cases import broadened, compound

from torch_mccavi.nmr.data import Metabolite, Multiplet
from torch_mccavi.nmr.library import for_spectrum, positions_at, select_metabolites
from torch_mccavi.nmr.library.built_in import built_in, find
from torch_mccavi.nmr.library.hamiltonian import transitions
from torch_mccavi.nmr.library.placement import place


def placed(name, mhz=600, standard="TSP", **more):
    return for_spectrum(select_metabolites(name), mhz=mhz, standard=standard, **more)[0]


def curve(grid, multiplets, mhz):
    return sum(
        broadened(grid, each.position * mhz + np.array(each.offsets_hz), each.areas) for each in multiplets
    )


@pytest.mark.parametrize(
    ("name", "mhz", "ph"),
    [("Glutamine", 400, 7.4), ("Glucose", 600, 7.4), ("Leucine", 950, 7.4), ("Aspartate", 600, 2.0)],
)
def test_the_merged_lines_look_like_the_exact_ones(name, mhz, ph):
    entry = find(name)
    shifts = np.array([spin.ppm for spin in entry.spins]) + entry.titration(ph)[:, 0]
    couplings = entry.as_matrix(entry.coupling_titration(ph) + [each.hz for each in entry.couplings])
    exact = transitions(entry, shifts[None] * mhz, couplings[None])
    grid = np.arange(0.8 * mhz, 5.4 * mhz, 0.5)
    expected = broadened(grid, exact.hz[0], exact.areas[0])
    found = curve(grid, placed(name, mhz, ph=ph).multiplets, mhz)
    assert np.abs(found - expected).sum() < 0.04 * expected.sum()


def test_intermingled_spins_form_one_multiplet():
    assert [each.protons for each in placed("Glutamine").multiplets] == pytest.approx([2, 2, 1])
    assert len(placed("Asparagine", 200).multiplets) == 2
    assert len(placed("Asparagine", 800).multiplets) == 3


@pytest.mark.parametrize("mhz", [400, 700])
def test_no_line_strays_from_its_multiplet(mhz):
    for each in built_in():
        multiplets = place(each, each.name, True, mhz).multiplets
        assert max(np.abs(one.offsets_hz).max() for one in multiplets) < 0.2 * mhz, each.name
        assert sum(one.protons for one in multiplets) == pytest.approx(each.areas.sum(), rel=0.01), each.name


def test_slopes_follow_a_change_of_the_shift_difference():
    def methylene(apart_hz):
        half = apart_hz / 1_200
        entry = compound(
            A={"ppm": 2 - half, "j": {"B": -14, "X": 8}}, B={"ppm": 2 + half, "j": {"X": 4}}, X={"ppm": 4}
        )
        return place(entry, "Mine", True, 600, "TSP").multiplets[0]

    before, after = methylene(20), methylene(20.7)
    moves, gains = 0.7 * np.array(before.slopes).T
    predicted = replace(before, offsets_hz=before.offsets_hz + moves, areas=before.areas + gains)
    grid = np.arange(1_150, 1_250, 0.1)
    start, end, guess = (curve(grid, [each], 600) for each in (before, after, predicted))
    assert np.linalg.norm(guess - end) < 0.2 * np.linalg.norm(start - end)
    assert gains.sum() == pytest.approx(0, abs=1e-9)
    assert moves @ before.areas + gains @ before.offsets_hz == pytest.approx(0, abs=1e-4)


def test_first_order_patterns_have_no_slopes():
    assert not any(each.slopes for name in ("Lactate", "Citrate") for each in placed(name).multiplets)


def test_an_acid_is_half_way_at_its_pka():
    acid = compound({"pka": 4.0}, A={"ppm": 2, "protonation": 0.2})
    curve = positions_at(place(acid, "Mine", True, 600, "TSP"), [0, 4, 10])
    assert curve[0] == pytest.approx([2.2, 2.1, 2.0], abs=1e-4)


@pytest.mark.parametrize("ph", [1.7, 6.3, 9.0])
def test_placed_positions_lie_on_the_curve_and_keep_their_order(ph):
    neutral = placed("Histidine", standard="DSS")
    moved = placed("Histidine", standard="DSS", ph=ph)
    assert [each.position for each in moved.multiplets] == pytest.approx(
        positions_at(neutral, ph)[:, 0], abs=1e-5
    )


def test_limits_grow_with_the_doubt_about_ph():
    sure, doubtful, unknown = (
        placed("Histidine", **given).multiplets[-1] for given in ({"ph": 7.0}, {"ph": 7.0, "ph_sd": 0.03}, {})
    )
    assert sure.max_shift < doubtful.max_shift < unknown.max_shift
    assert abs(sure.position - unknown.position) < unknown.max_shift


def test_what_cannot_be_trusted_for_the_amount():
    def trusted(name, standard="TSP"):
        return [round(each.position, 1) for each in placed(name, 600, standard).multiplets if each.quantifies]

    assert trusted("DSS", "DSS") == [0]
    assert trusted("Urea") == []
    assert trusted("Creatinine") == [3.0]
    assert trusted("Creatinine", "glucose") == [3.0, 4.0]


def test_other_metabolites_pass_through():
    own = Metabolite("Mine", (Multiplet.first_order(2.5, 3),))
    assert for_spectrum([own], mhz=400, standard="DSS", ph=2)[0] is own
    assert positions_at(own, [2, 7]).tolist() == [[2.5, 2.5]]


def test_a_worker_can_place_what_it_is_sent():
    (sent,) = for_spectrum(pickle.loads(pickle.dumps(select_metabolites("Serine"))), mhz=400, standard="TSP")
    assert sent.multiplets[-1].offsets_hz == placed("Serine", 400).multiplets[-1].offsets_hz


def test_variants_are_the_patterns_at_other_shift_differences():
    def methylene(apart_hz):
        half = apart_hz / 1_200
        entry = compound(
            A={"ppm": 2 - half, "j": {"B": -14, "X": 8}}, B={"ppm": 2 + half, "j": {"X": 4}}, X={"ppm": 4}
        )
        return place(entry, "Mine", True, 600, "TSP", detail="variants").multiplets[0]

    for variant, apart_hz in zip(methylene(20).variants, (12, 16, 24, 28), strict=True):
        expected = methylene(apart_hz)
        assert variant.offsets_hz == pytest.approx(expected.offsets_hz, abs=0.02)
        assert variant.areas == pytest.approx(expected.areas)
        assert np.array(variant.slopes) == pytest.approx(np.array(expected.slopes), abs=0.01)
    assert [len(each.variants) for each in placed("Glutamine").multiplets[:2]] == [4, 4]


def test_a_worker_gets_the_same_compound_with_each_batch():
    message = pickle.dumps(find("Lysine"))
    first, second = pickle.loads(message), pickle.loads(message)
    assert first is second
    assert (first.spins, first.couplings) == (find("Lysine").spins, find("Lysine").couplings)
    assert pickle.loads(pickle.dumps(replace(first, pka=(2.0, 9.0, 10.0)))).pka == (2.0, 9.0, 10.0)


def test_lysine_is_simulated_once_for_all_buffered_samples():
    acid, neutral = (
        place(find("Lysine"), "Lysine", True, 600, "TSP", ph, detail="lines") for ph in (6.4, 7.4)
    )
    assert all(a.areas is b.areas for a, b in zip(acid.multiplets, neutral.multiplets, strict=True))


def test_bare_lines_are_those_of_the_whole_pattern():
    bare, whole = (place(find("Glutamine"), "Glutamine", True, detail=each) for each in ("lines", "variants"))
    assert any(each.variants for each in whole.multiplets) and not any(
        each.slopes for each in bare.multiplets
    )
    for first, second in zip(bare.multiplets, whole.multiplets, strict=True):
        assert first.offsets_hz == pytest.approx(second.offsets_hz, abs=0.01)
        assert first.areas == pytest.approx(second.areas, abs=0.001)


@pytest.mark.parametrize(("name", "protons"), [("Leucine", [6]), ("Valine", [3, 3]), ("Isoleucine", [3, 3])])
def test_methyls_of_one_carbon_move_together_where_their_lines_mingle(name, protons):
    (placed,) = select_metabolites(name)
    assert [round(each.protons) for each in placed.multiplets if each.position < 1.1] == protons
