"""The whole fit of prepared tasks."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import torch._dynamo
from hypothesis import given, settings
from hypothesis import strategies as st
from nmr_cases import PAIR, SINGLET, column, lorentzians, problem_of, simulated_tasks, task_of
from scipy import stats

from torch_mccavi import nmr
from torch_mccavi.errors import InputError, ModelError
from torch_mccavi.nmr.data import FitTask, Metabolite, Multiplet
from torch_mccavi.nmr.fitting import fit_tasks
from torch_mccavi.nmr.model.bases.layout import SHIFT
from torch_mccavi.nmr.model.methods.trainers import find_start, run_mccavi
from torch_mccavi.nmr.model.search import loss
from torch_mccavi.nmr.model.summary.estimates import batch_estimates
from torch_mccavi.nmr.results import AMBIGUOUS, NOT_CONVERGED, OUTSIDE_REGIONS, POOR_FIT, SHIFT_AT_LIMIT
from torch_mccavi.nmr.settings import ModelSettings

AMOUNTS = [0.5, 0.8]


def fit(task, **options):
    return fit_tasks([task], ModelSettings(**options))[0]


def with_spectrum(task, **changes):
    return replace(task, spectrum=replace(task.spectrum, **changes))


@pytest.mark.parametrize(
    "options", [{"backend": "numba"}, {"backend": "torch"}, {"backend": "torch", "dtype": "float32"}], ids=str
)
def test_recovers_distorted_spectra(options):
    tasks, truth = simulated_tasks(8, kind="distorted", seed=20)
    fits = fit_tasks(tasks, ModelSettings(**options))
    errors = np.abs(column(fits) / truth - 1)
    assert np.median(errors) < 0.03
    assert np.mean((column(fits, "lower") <= truth) & (truth <= column(fits, "upper"))) >= 0.85
    assert all(result.converged for result in fits)


@pytest.mark.parametrize(
    ("options", "extra"),
    [
        ({}, lambda ppm: 40 + lorentzians(ppm, SINGLET.multiplets[0], 0.2, shift=0.03)),
        ({"accelerate": False, "burn_in": 60}, None),
    ],
    ids=["default", "plain Algorithm 1"],
)
def test_the_factors_reach_the_answer_from_a_wrong_start(options, extra):
    amounts = np.array(AMOUNTS) * (1 if extra else 0.05)
    problem, chosen = problem_of(task_of(amounts, extra=extra), compiled=True), ModelSettings(**options)
    start = find_start(problem, chosen)
    wrong = start.parameters.clone()
    wrong_amounts, local, common = problem.split(wrong)
    wrong_amounts *= torch.tensor([1.6, 0.5])
    local[..., SHIFT] += 0.3 * (problem.protons > 0)
    common[:, 0] += 0.2
    result = run_mccavi(replace(start, parameters=wrong), chosen, seed=0)
    found = result.statistics["concentration"][0].numpy() * problem.layout.intensity_unit[0] / 600
    np.testing.assert_allclose(found, amounts, rtol=0.02 if extra else 0.08)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_the_seed_decides_the_result(backend):
    task = task_of(AMOUNTS)
    first, again, other = (
        column([fit(each, backend=backend)]) for each in (task, task, replace(task, seed=9))
    )
    assert (first == again).all()
    assert (first != other).all()


@settings(max_examples=5)
@given(exponent=st.floats(-12, 12))
def test_scaling_the_intensities_scales_the_result(exponent):
    task = task_of(AMOUNTS)
    plain, scaled = fit(task), fit(with_spectrum(task, intensity=task.spectrum.intensity * 10**exponent))
    for name in ("mean", "sd", "lower", "upper"):
        np.testing.assert_allclose(column([scaled], name), column([plain], name) * 10**exponent, rtol=1e-5)


def test_the_torch_path_never_reads_a_value_or_mixes_devices():
    tasks = [task_of(AMOUNTS), replace(task_of([1.0], [SINGLET]), regions=((1.9, 2.1),))]
    chosen = ModelSettings(burn_in=1, max_iterations=2)
    start = find_start(problem_of(*tasks, device="meta", dtype=torch.float32), chosen)
    estimates = batch_estimates(start, run_mccavi(start, chosen, seed=0, check_every=None))
    assert {tensor.device.type for tensor in estimates.values()} == {"meta"}


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_cuda_recovers_the_amounts(dtype):
    np.testing.assert_allclose(
        column([fit(task_of(AMOUNTS), device="cuda", dtype=dtype)])[0], AMOUNTS, rtol=0.02
    )


def test_a_compiler_that_fails_is_named(monkeypatch):
    def broken(*_):
        raise torch._dynamo.exc.TorchDynamoException("no C++ compiler")

    monkeypatch.setattr(torch, "compile", lambda *_, **__: broken)
    monkeypatch.setattr(loss, "_fused_losses", loss._fused_losses.__wrapped__)
    with pytest.raises(ModelError, match=r"no C\+\+ compiler.*compile = false"):
        fit(task_of(AMOUNTS), backend="torch", compile=True)


def test_the_three_stages_may_run_in_different_processes():
    tasks, chosen = [task_of(AMOUNTS), task_of([0.3], [SINGLET])], ModelSettings(backend="torch")

    def elsewhere(*call):
        function, *arguments = pickle.loads(pickle.dumps(call))
        return pickle.loads(pickle.dumps(function(*arguments)))

    staged = fit_tasks(tasks, chosen, elsewhere)
    for one, other in zip(staged, fit_tasks(tasks, chosen), strict=True):
        assert column([one]).tolist() == column([other]).tolist()
    assert staged[1].concentrations[0].mean == pytest.approx(0.3, rel=0.02)


def test_compounds_outside_the_regions_do_not_keep_a_fit_from_converging():
    small = nmr.simulate(seed=1001, regions=[(0.89, 1.09), (1.44, 1.52)])
    result = fit(FitTask(small.spectra[0], small.metabolites, small.regions))
    assert sum(OUTSIDE_REGIONS in each.flags for each in result.concentrations) == 7
    assert result.converged and len(result.noise_trace) < 20


def test_a_batch_may_mix_axes_and_metabolites():
    tasks = [task_of(AMOUNTS), replace(task_of(AMOUNTS, spacing=0.0002), regions=((1.96, 2.04),))]
    whole, narrow = fit_tasks(tasks, ModelSettings(backend="torch"))
    np.testing.assert_allclose(column([whole])[0], AMOUNTS, rtol=0.02)
    assert narrow.concentrations[0].mean == pytest.approx(AMOUNTS[0], rel=0.02)
    assert np.isnan(narrow.concentrations[1].mean)
    assert narrow.concentrations[1].flags == (OUTSIDE_REGIONS,)


def test_the_three_methods_agree_within_their_intervals():
    task = replace(task_of([0.1], [SINGLET], extra=lambda ppm: 30 * ppm), regions=((1.93, 2.07),))
    results = [
        fit(task, **options).concentrations[0]
        for options in ({}, {"method": "mcmc", "draws": 1000}, {"method": "nuts", "draws": 60})
    ]
    for one in results:
        assert one.upper - one.lower < 0.03
        assert all(other.lower <= one.mean <= other.upper for other in results)


@pytest.mark.parametrize("spacing", [0.0008, 0.0001])
def test_the_curves_add_up_to_the_data(spacing):
    def unknown(ppm):
        return 50 + lorentzians(ppm, SINGLET.multiplets[0], 0.5, shift=0.05)

    result = fit(task_of(AMOUNTS, extra=unknown, spacing=spacing, shift=0.004))
    assert np.std(result.data - result.metabolite_fit - result.wavelet_fit) < 1.3
    assert np.abs(result.wavelet_fit - unknown(result.ppm)).max() < 0.03 * result.data.max()
    for multiplet in result.multiplets:
        assert multiplet.fitted_ppm - multiplet.expected_ppm == pytest.approx(0.004, abs=5e-5)
        assert multiplet.width_hz == pytest.approx(1.4, rel=0.06)


@pytest.mark.parametrize(
    "change",
    [
        {"noise": 0.0},
        {"extra": lambda ppm: np.full_like(ppm, -300.0)},
        {"width_hz": 4.0},
        {"width_hz": 0.7},
        {"noise": 1e-3},
    ],
    ids=["no noise", "negative baseline", "broad lines", "narrow lines", "huge signal"],
)
def test_unusual_spectra(change):
    np.testing.assert_allclose(column([fit(task_of(AMOUNTS, **change))])[0], AMOUNTS, rtol=0.03)


def test_an_uneven_axis_with_a_gap():
    task = task_of(AMOUNTS, spacing=0.0001)
    keep = (np.random.default_rng(0).random(len(task.spectrum.ppm)) < 0.6) & (
        np.abs(task.spectrum.ppm - 1.95) > 0.01
    )
    uneven = with_spectrum(task, ppm=task.spectrum.ppm[keep], intensity=task.spectrum.intensity[keep])
    np.testing.assert_allclose(column([fit(uneven)])[0], AMOUNTS, rtol=0.02)


def test_roofs_and_stray_areas_are_followed():
    listed = tuple(Multiplet.first_order(position, 2, ((1, 15.0),), 0.01) for position in (1.93, 2.06))
    real = (replace(listed[0], areas=(0.81, 1.19)), replace(listed[1], areas=(0.95, 0.65)))
    task = replace(task_of([1.0], [Metabolite("real", real)]), metabolites=(Metabolite("listed", listed),))
    result = fit(task)
    assert np.abs(result.data - result.metabolite_fit).max() < 0.025 * result.data.max()
    assert result.multiplets[1].area_ratio / result.multiplets[0].area_ratio == pytest.approx(0.8, abs=0.02)


def test_look_alike_doublets_are_told_apart_by_their_other_multiplets():
    def compound(name, first, second, coupling):
        rows = ((first, 3, ((1, coupling),)), (second, 1, ()))
        return Metabolite(name, tuple(Multiplet.first_order(*row, 0.03) for row in rows))

    listed = (compound("a", 1.900, 2.04, 6.9), compound("b", 1.906, 2.13, 6.8))
    real = (compound("a", 1.908, 2.04, 6.9), compound("b", 1.902, 2.13, 6.8))
    result = fit(replace(task_of(AMOUNTS, real), metabolites=listed))
    np.testing.assert_allclose(column([result])[0], AMOUNTS, rtol=0.03)


def test_an_absent_compound_gets_an_upper_bound():
    absent, present = fit(task_of([0.0, 0.8])).concentrations
    assert (absent.detected, present.detected) == (False, True)
    assert absent.lower == 0 <= absent.mean < absent.upper < 0.02


def test_pure_noise_detects_nothing():
    assert not column([fit(task_of([0.0, 0.0], seed=seed)) for seed in range(5)], "detected").any()


def test_a_rival_peak_is_flagged_and_inside_the_interval():
    def rival(ppm):
        return lorentzians(ppm, SINGLET.multiplets[0], 0.3, shift=-0.004)

    entry = fit(task_of([0.5], [SINGLET], shift=0.004, extra=rival)).concentrations[0]
    assert AMBIGUOUS in entry.flags
    assert entry.lower < 0.3 and entry.upper > 0.5


def test_the_other_flags():
    assert column([fit(task_of(AMOUNTS))], "flags").size == 0
    assert SHIFT_AT_LIMIT in fit(task_of(AMOUNTS, shift=0.0103)).concentrations[0].flags
    assert NOT_CONVERGED in fit(task_of(AMOUNTS), burn_in=1, max_iterations=3).concentrations[0].flags
    lopsided = Metabolite("pair", (PAIR.multiplets[0], Multiplet.first_order(2.1, 0.4, ((3, 7.0),))))
    assert POOR_FIT in fit(replace(task_of([1.0], [lopsided]), metabolites=(PAIR,))).concentrations[0].flags


def test_a_shift_standard_outside_the_regions_teaches_the_line_shape():
    ppm = np.arange(-0.2, 2.2, 0.0008)

    def voigt(multiplet, amount):
        """Two fifths Gaussian, 1.8 Hz wide."""
        hz = (ppm[:, None] - multiplet.position) * 600 - np.array(multiplet.offsets_hz)
        gaussian = 600 * stats.norm(0, 1.8 / np.sqrt(8 * np.log(2))).pdf(hz) @ np.array(multiplet.areas)
        return 0.6 * lorentzians(ppm, multiplet, amount, width_hz=1.8) + 0.4 * amount * gaussian

    weak = voigt(SINGLET.multiplets[0], 0.01) + np.random.default_rng(0).normal(size=len(ppm))
    standard = voigt(Multiplet(0.0, (-3.3, 0.0, 3.3), (0.21, 8.58, 0.21)), 0.5)
    alone, result = (
        fit(with_spectrum(task_of([0.01], [SINGLET]), ppm=ppm, intensity=each))
        for each in (weak, weak + standard)
    )
    assert result.line_shape["gaussian_share"] == pytest.approx(0.4, abs=0.02)
    assert alone.line_shape["gaussian_share"] < 0.2
    assert [entry.metabolite for entry in result.concentrations] == ["singlet"]
    assert result.ppm.min() > 1.8


def test_the_papers_start_and_constants_leave_the_wavelets_closed():
    config = Path(__file__).parents[3] / "configs" / "nmr_paper.toml"
    task = task_of(AMOUNTS, extra=lambda ppm: lorentzians(ppm, SINGLET.multiplets[0], 0.3, shift=0.05))
    run = nmr.fit(task.spectrum, metabolites=task.metabolites, regions=task.regions, config=config)
    result = run.fits["test"]
    assert np.abs(result.wavelet_fit).max() < 0.02 * result.data.max()
    np.testing.assert_allclose(column([result])[0], AMOUNTS, rtol=0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"regions": ((5.0, 6.0),)}, "no region holds"),
        ({"regions": ((2.15, 2.19),)}, "none of the metabolites"),
    ],
)
def test_unusable_regions_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        fit(replace(task_of(AMOUNTS), **change))


@pytest.mark.parametrize(
    "options",
    [{"method": "bbvi"}, {"samples": 0}, {"burn_in": 500}, {"backend": "numba", "dtype": "float32"}],
)
def test_bad_settings_are_refused(options):
    with pytest.raises(InputError):
        ModelSettings(**options)


def test_a_sloping_baseline_does_not_press_a_strong_peak_down():
    task = task_of([20.0], [SINGLET], extra=lambda ppm: 3e4 * (1 - np.tanh((ppm - 2.0) / 0.08)))
    assert fit(task).concentrations[0].mean == pytest.approx(20.0, rel=0.01)


def test_the_upper_bound_allows_for_a_peak_that_may_be_hidden():
    hidden = Metabolite("hidden", (Multiplet.first_order(2.004, 3, (), 0.01),))
    host = Metabolite("host", (*SINGLET.multiplets, *PAIR.multiplets))
    entry = fit(replace(task_of([1.0, 0.05], [host, SINGLET]), metabolites=(host, hidden))).concentrations[1]
    assert entry.lower <= 0.05 <= entry.upper


def test_buckets_are_refused():
    with pytest.raises(InputError, match="not buckets"):
        fit(task_of(AMOUNTS, spacing=0.01))
