import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_mccavi.kernels.reflection import Planes, Polytope, deepest_point, fit_planes


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.integers(1, 5), st.integers(1, 12))
def test_a_path_stays_inside_keeps_its_speed_and_can_be_retraced(seed, size, faces):
    generator = torch.Generator().manual_seed(seed)
    normals, velocity, root = (
        torch.randn(rows, size, dtype=torch.float64, generator=generator) for rows in (faces, 6, size)
    )
    planes, origin, time = Planes(normals, normals.new_ones(faces)), 0 * velocity, velocity.new_ones(6, 1)
    first = velocity.clone()
    end = Polytope(planes, origin, root).travel(velocity, time) @ root.T
    assert (end @ normals.T + 1 > 0).all()
    assert torch.allclose(velocity.norm(dim=1), first.norm(dim=1))
    back = Polytope(planes, end, root).travel(velocity.neg_(), time) @ root.T
    assert torch.allclose(end + back, origin, atol=1e-7) and torch.allclose(velocity, -first, atol=1e-7)


def test_only_linear_margins_become_planes():
    def margins(x):
        return torch.stack([3 - x.sum(1), 1 - x.norm(dim=1), 50 - x[:, 0].abs()], 1)

    planes, curved = fit_planes(margins, torch.tensor([[0.1, 0.2], [0.3, 0.1]], dtype=torch.float64))
    assert planes.normals.tolist() == [pytest.approx([-1, -1])] and planes.offsets.item() == pytest.approx(3)
    assert curved.tolist() == [1, 2]


@pytest.mark.parametrize("width", [0.5, 1e-8, 0.0, -0.5])
def test_the_deepest_point_of_a_slab(width):
    planes = Planes(*(torch.tensor(x, dtype=torch.float64) for x in ([[2.0], [-1]], [-14, 7 + width])))
    centre, radius = deepest_point(planes, torch.zeros(1, dtype=torch.float64))
    assert radius == pytest.approx(width / 2, rel=1e-4, abs=0)
    assert centre.item() == pytest.approx(7 + width / 2, abs=1e-10)
