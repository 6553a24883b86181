import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from spin_cases import broadened, compound

from torch_mccavi.nmr.library.built_in import find
from torch_mccavi.nmr.library.hamiltonian import transitions


def lines(of, mhz):
    found = transitions(of, np.array([[spin.ppm * mhz for spin in of.spins]]))
    order = found.hz[0].argsort()
    return found.hz[0][order], found.areas[0][order]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(2, 400), st.floats(1, 18), st.sampled_from([-1, 1]))
def test_two_spins_obey_the_ab_formula(apart, coupling, sign):
    pair = compound(A={"ppm": 2, "j": {"B": sign * coupling}}, B={"ppm": 2 + apart / 500})
    hz, areas = lines(pair, 500)
    d = np.hypot(apart, coupling)
    expected = np.array([-d - coupling, -d + coupling, d - coupling, d + coupling]) / 2
    assert hz == pytest.approx(1_000 + apart / 2 + expected)
    assert areas == pytest.approx((1 + np.array([-1, 1, 1, -1]) * coupling / d) / 2)


@pytest.mark.parametrize(
    ("name", "mhz"), [("Glutamine", 400), ("Glutamate", 950), ("Threonine", 60), ("Ethanol", 40)]
)
def test_agrees_with_nmrsim(name, mhz):
    qm = pytest.importorskip("nmrsim.qm")
    entry = find(name)
    # nmrsim knows no composite particles, so each proton is listed by itself.
    each = np.repeat(range(len(entry.spins)), [spin.protons for spin in entry.spins])
    shifts = [entry.spins[index].ppm * mhz for index in each]
    peaks = qm.secondorder_dense(shifts, entry.coupling_matrix[np.ix_(each, each)], cutoff=1e-7)
    grid = np.arange(0, 5 * mhz, 0.1)
    expected = broadened(grid, *np.array(peaks).T)
    assert broadened(grid, *lines(entry, mhz)) == pytest.approx(expected, abs=1e-3 * expected.max())


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.floats(1, 1.2), st.integers(1, 3), st.floats(-15, 15)), min_size=2, max_size=4))
def test_area_and_centroid_are_those_of_the_protons(chain):
    spins = {
        f"H{k}": {"ppm": ppm, "protons": protons, "j": {f"H{k - 1}": hz} if k else {}}
        for k, (ppm, protons, hz) in enumerate(chain)
    }
    hz, areas = lines(compound(**spins), 400)
    ppm, protons, _ = np.array(chain).T
    assert areas.sum() == pytest.approx(protons.sum(), rel=1e-3)
    assert np.average(hz, weights=areas) == pytest.approx(400 * np.average(ppm, weights=protons), abs=0.02)


@pytest.mark.parametrize(
    ("nucleus", "offsets", "shares"),
    [
        ("31P", [-3, 3], [0.5, 0.5]),
        ("14N", [-6, 0, 6], [1 / 3] * 3),
        ("29Si", [-3, 0, 3], [0.0235, 0.953, 0.0235]),
    ],
)
def test_other_nuclei_split_to_first_order(nucleus, offsets, shares):
    hz, areas = lines(compound(A={"ppm": 1, "protons": 9, "j": {nucleus: 6}}), 500)
    assert [areas[np.isclose(hz, 500 + offset)].sum() / 9 for offset in offsets] == pytest.approx(shares)
