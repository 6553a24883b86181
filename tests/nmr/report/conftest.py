import numpy as np
import pytest

from torch_mccavi.nmr.results import OUTSIDE_REGIONS, POOR_FIT, Concentration, MultipletFit, SpectrumFit

HALF_WIDTH = 0.0012
# Name, amount, whether it is detected, and each multiplet's position and line offsets.
COMPOUNDS = (
    ("Alanine", 20.0, True, ((1.48, (-0.006, 0.006)),)),
    ("Formate", np.nan, False, ()),
    ("Creatinine", 300.0, True, ((3.04, (0.0,)), (3.2, (0.0,)))),
    ("Acetate", 0.0, False, ((1.2, (0.0,)),)),
    ("Lactate", 100.0, True, ((1.33, (-0.006, 0.006)),)),
)


def known_fit(name="S1", *, compounds=COMPOUNDS, regions=((1.1, 1.6), (2.9, 3.3)), points=1500, flagged=()):
    """A fit whose every curve is known, so that what is drawn can be checked against it."""
    rng = np.random.default_rng(0)
    spacing = sum(high - low for low, high in regions) / points
    ppm = np.concatenate([np.arange(low, high, spacing) for low, high in regions])
    fitted, multiplets, results = np.zeros(len(ppm)), [], []
    for metabolite, amount, detected, groups in compounds:
        for position, offsets in groups:
            first, end = ppm.searchsorted((position - 0.06, position + 0.06))
            distance = (ppm[first:end, None] - position - np.array(offsets)) / HALF_WIDTH
            curve = amount * (1 / (np.pi * HALF_WIDTH * (1 + distance**2))).mean(axis=1)
            fitted[first:end] += curve
            multiplets.append(
                MultipletFit(metabolite, position - 0.003, position, 1e-5, 1.4, 1.0, first, curve)
            )
        flags = (OUTSIDE_REGIONS,) if not groups else (POOR_FIT,) if metabolite in flagged else ()
        upper = 1.1 * amount if amount else 2.5
        results.append(Concentration(metabolite, amount, 0.05 * amount, 0.9 * amount, upper, detected, flags))
    wavelets = 1500 + 1000 * np.sin(9 * ppm)
    settling = 1 + 0.3 * np.exp(-np.arange(40) / 3)
    return SpectrumFit(
        name=name,
        concentrations=tuple(results),
        multiplets=tuple(multiplets),
        ppm=ppm,
        data=fitted + wavelets + rng.normal(0, 100, len(ppm)),
        metabolite_fit=fitted,
        wavelet_fit=wavelets,
        noise_sd=100.0,
        line_shape={"gaussian_share": 0.1},
        concentration_trace=np.outer(settling, [result.mean for result in results]),
        noise_trace=100 * settling,
        burn_in=15,
        converged=True,
        seconds=0.1,
    )


@pytest.fixture(scope="session")
def make_fit():
    return known_fit
