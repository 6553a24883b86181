import numpy as np
import pytest
from scipy import stats

from torch_mccavi.nmr.library.built_in import built_in
from torch_mccavi.nmr.library.identifiers import Identifiers, identifiers_of
from torch_mccavi.nmr.study import metaboanalyst
from torch_mccavi.nmr.study.sheet import Sample
from torch_mccavi.nmr.study.verdicts import Design, Measurements, _drift, judge

NAN = np.nan
SAMPLES = [1.0, 2, 3, 2, 4, 5, 3, 2]
STEADY = [2.0, 2.1, 1.9, 2.0, 2.1, 1.9]
DESIGN = Design(
    [
        *(Sample(group=group, run_order=2 * place) for place, group in enumerate("aaaabbbb")),
        *(Sample(is_qc=True, replicate_of="QC", run_order=3 * place + 0.5) for place in range(6)),
        *[Sample(is_blank=True)] * 2,
    ]
)


def verdict(samples=SAMPLES, qcs=STEADY, blanks=(NAN, NAN), sd=0.05, q=0.01, flags=()):
    values = np.array([*samples, *qcs, *blanks], float)
    each = np.where(np.isnan(values), NAN, 1)
    return judge("X", Measurements(values, values, sd * each, q * each, [flags] * len(values)), DESIGN)


@pytest.mark.parametrize(
    ("change", "expected", "words"),
    [
        ({}, "use", "CV 4% over QCs"),
        ({"q": NAN, "sd": 0.4}, "use", "100%"),
        ({"samples": [NAN] * 4 + [1] * 4}, "use", "50%"),
        ({"samples": [NAN, 1] * 4}, "check", "only 4 of 8"),
        ({"samples": [NAN] * 8}, "do not use", "not detected"),
        ({"qcs": [1.5, 2.5] * 3}, "check", "27%"),
        ({"qcs": [1, 3] * 3, "flags": ("poor fit",)}, "do not use", "QCs is 55%. 100% of its values are"),
        ({"qcs": [NAN] * 6, "sd": 0.4}, "check", "uncertain by 40%"),
        ({"qcs": 2 * 1.3 ** np.linspace(0, 1, 6)}, "check", "changes by +"),
        ({"blanks": [NAN, 1]}, "check", "blanks hold 20%"),
        ({"blanks": [2, 2]}, "do not use", "blanks hold 80%"),
        ({"q": 0.1}, "check", "10% are false"),
        ({"q": 0.3}, "do not use", "30% are false"),
        ({"flags": ("area not quantitative",)}, "do not use", "understates"),
    ],
)
def test_each_fault_gives_its_verdict_and_reason(change, expected, words):
    judged = verdict(**change)
    assert judged.verdict == expected and words in judged.reason


def test_the_figures_agree_with_scipy():
    assert verdict().cv == pytest.approx(stats.variation(STEADY, ddof=1))
    values, order = np.random.default_rng(0).lognormal(size=9), np.linspace(0, 1, 9)
    line = stats.linregress(order, np.log(values))
    assert _drift(values, [[*range(9)]], order) == pytest.approx((np.expm1(line.slope), line.pvalue))


def test_groups_measured_one_after_the_other_show_no_drift():
    judged = verdict(samples=[1, 1.1, 1.1, 1, 5, 5.5, 5.5, 5], qcs=[NAN] * 6)
    assert judged.verdict == "use" and judged.drift == pytest.approx(0, abs=0.05)


def test_identifiers_are_found_under_any_name_and_no_two_compounds_share_one():
    assert identifiers_of("l-lactic acid") == Identifiers("HMDB0000190", "CHEBI:422", "C00186")
    assert identifiers_of("Paracetamol").hmdb_id == "HMDB0001859"
    assert identifiers_of("Adipate").hmdb_id == "HMDB0000448"
    assert (
        identifiers_of("1-Methylhistidine") == identifiers_of("mine") == Identifiers()
    )  # numbered both ways
    known = [own for each in built_in() if (own := identifiers_of(each.name).hmdb_id)]
    assert len(set(known)) == len(known) > 120


def test_metaboanalyst_counts_neither_qcs_nor_blanks_and_keeps_signs_apart():
    others = [Sample(group="pool", is_qc=True)] * 3 + [Sample(group="-", is_blank=True)]
    labels = metaboanalyst.group_labels([*(Sample(group=group) for group in "-----++"), *others])
    assert labels == ["minus"] * 5 + ["plus"] * 2 + ["QC"] * 3 + ["blank"]
    assert not metaboanalyst.left_out(labels) and "does not have two" in metaboanalyst.group_note(labels)
    labels = metaboanalyst.group_labels(
        [Sample(group=each) for each in ("+/-", "-/-", "day-1", "NA", "Aa", "AA")]
    )
    assert labels == ["plus_minus", "minus_minus", "day_1", "group_NA", "Aa", "AA"]
