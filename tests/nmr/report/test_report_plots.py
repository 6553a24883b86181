import numpy as np
import pytest

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.report.plots import plot_convergence, plot_intervals, plot_multiplets, plot_spectrum


def test_spectrum_falls_to_the_right_and_breaks_at_the_gap(make_fit):
    fit = make_fit()
    signal, residual = plot_spectrum(fit).axes
    assert signal.get_xlim() == (fit.ppm[-1], fit.ppm[0])
    expected = fit.data, fit.metabolite_fit, fit.wavelet_fit, fit.data - fit.metabolite_fit - fit.wavelet_fit
    for line, values in zip([*signal.lines, *residual.lines], expected, strict=True):
        ppm, drawn = line.get_data()
        assert np.nanmax(np.diff(ppm)) < 0.001
        np.testing.assert_array_equal(drawn[~np.isnan(drawn)], values)
    ticks = np.array(residual.get_xticks())
    assert (ticks < 1.61).any() and (ticks > 2.89).any()
    assert not ((ticks > 1.61) & (ticks < 2.89)).any()
    gap = np.ptp(signal.transData.transform([(1.6, 0), (2.9, 0)])[:, 0])
    assert gap < 0.02 * signal.bbox.width


def test_a_region_sets_both_axes(make_fit):
    signal, _ = plot_spectrum(make_fit(), region=(1.52, 1.44)).axes
    assert signal.get_xlim() == pytest.approx((1.52, 1.44), abs=0.001)
    assert signal.get_ylim()[1] < 6000


def test_close_ups_come_largest_first_and_frame_their_multiplet(make_fit):
    panels = plot_multiplets(make_fit()).axes
    names = ["Creatinine", "Creatinine", "Lactate", "Alanine", "Acetate"]
    for axes, name, position in zip(panels, names, (3.2, 3.04, 1.33, 1.48, 1.2), strict=True):
        left, right = axes.get_xlim()
        assert axes.get_title() == f"{name}, {position:.3f} ppm"
        assert position + 0.04 > left > position + 0.01 > position - 0.01 > right > position - 0.04


def test_an_undetected_compound_has_only_its_upper_bound(make_fit):
    (axes,) = plot_intervals(make_fit(), metabolites=["Lactate", "Acetate"]).axes
    drawn = [np.ravel(line.get_xdata()).tolist() for line in axes.lines]
    assert drawn == [pytest.approx([90, 110]), [100], [2.5]]
    assert [text.get_text() for text in axes.texts] == ["", "upper bound"]


def test_each_trace_is_its_metabolites_own(make_fit):
    ends = {axes.get_title(): axes.lines[0].get_ydata()[-1] for axes in plot_convergence(make_fit()).axes}
    expected = {"Noise sd": 100, "Creatinine": 300, "Lactate": 100, "Alanine": 20, "Acetate": 0}
    assert ends == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("plot", [plot_spectrum, plot_multiplets, plot_intervals, plot_convergence])
def test_names_are_not_read_as_mathematics(make_fit, plot):
    name = r"$\nonsense{$"
    figure = plot(make_fit(name, compounds=[(name, 10.0, True, ((1.3, (0.0,)),))]))
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_asking_for_what_was_not_fitted_says_so(make_fit):
    with pytest.raises(InputError, match="Did you mean 'Lactate'"):
        plot_multiplets(make_fit(), metabolites=["lactat"])
    with pytest.raises(InputError, match="Formate has no multiplet in the regions"):
        plot_intervals(make_fit(), metabolites=["Formate"])
    with pytest.raises(InputError, match=r"between 2 and 2\.5 ppm"):
        plot_spectrum(make_fit(), region=(2, 2.5))
