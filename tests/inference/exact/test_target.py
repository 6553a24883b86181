import pyro
import pyro.distributions as dist
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_mccavi as tm
from torch_mccavi.inference.exact.budget import Budget
from torch_mccavi.inference.exact.sparse import Sticks
from torch_mccavi.inference.exact.target import JointDensity


def test_a_kalman_filters_rounding_error_is_not_taken_for_density():
    generator = torch.Generator().manual_seed(0)
    y = torch.randn(16, 1, generator=generator).cumsum(0)

    def model():
        first, shock, noise = (
            dist.Normal(0.0, scale.reshape(1)).to_event(1)
            for scale in (
                torch.ones(1),
                *pyro.sample("scales", dist.LogNormal(0.0, 1.0).expand([2]).to_event(1)),
            )
        )
        pyro.sample(
            "y", dist.GaussianHMM(first, torch.eye(1), shock, torch.eye(1), noise, duration=16), obs=y
        )

    target = JointDensity(tm.PyroModel(model).log_joint, [], {}, Budget(1.0))
    position = torch.randn(400, 2, dtype=torch.float64, generator=generator)
    position[50:] *= 20
    density = target.log_density(position, {})
    checked = target.without_rounding(position, density, {})
    assert torch.equal(checked[:50], density[:50])
    assert checked.max() < 0 < density.max()  # The true log-density is below -15 everywhere.


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(-8, 8), st.floats(0.005, 1), st.floats(0.005, 1))
def test_sparse_coordinates_have_an_inverse_and_the_right_jacobian(coordinate, own, later):
    coordinates, *concentrations = torch.tensor([[coordinate], [own], [later]], dtype=torch.float64)
    sticks = Sticks(*concentrations)
    free, log_jacobian = sticks.free(coordinates.requires_grad_())
    assert torch.allclose(sticks.coordinates(free), coordinates, atol=1e-8)
    assert torch.allclose(torch.autograd.grad(free.sum(), coordinates)[0].log(), log_jacobian, atol=1e-8)
