import base64
from dataclasses import replace

import pytest
from fid_cases import simulate_fid, write_nmrml
from nmr_mixtures import URINE, sample
from scipy.signal import hilbert

from torch_mccavi.nmr.job.planning.inputs import make_plan
from torch_mccavi.nmr.job.planning.options import Options


@pytest.mark.parametrize("has_fid", [True, False])
def test_a_magnitude_spectrum_beside_a_fid_suggests_the_fid(tmp_path, has_fid):
    data = base64.b64encode((sample().ppm + 1j * abs(hilbert(sample().intensity))).tobytes()).decode()
    extra = f'<spectrumDataArray byteFormat="complex128">{data}</spectrumDataArray>'
    path = write_nmrml(tmp_path / "a.nmrML", simulate_fid(points=512), extra=extra)
    plan = make_plan(path, Options(metabolites=URINE))
    assert plan.sources[0].has_fid
    _, axis = replace(plan, sources=(replace(plan.sources[0], has_fid=has_fid),)).prepare(0)
    assert "magnitude" in axis.problems[0]
    assert ("--from-fid" in axis.problems[0]) == has_fid
