import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_mccavi.inference.tracing.compiled import Compiled

INDEX = torch.tensor([2, -1, 0, 0])
STEPS = [
    lambda x: x.exp().clamp(max=5),
    lambda x: 1 * x + torch.zeros(4),
    lambda x: -(-x),  # noqa: B002
    lambda x: x[INDEX],
    lambda x: x.sum().expand(4).square() / 9,
    lambda x: torch.where(torch.ones(4, dtype=torch.bool), x, 0.0),
    lambda x: torch.where(x > 0, x, 0.5 * x),
    lambda x: x.reshape(2, 2).T.reshape(4).cumsum(0),
    lambda x: x.clone().mul_(2).add_(1),
    lambda x: x.float().double() - x.max(0).values,
]


def compiled(function):
    calls = []

    def counted(inputs):
        calls.append(None)
        return function(inputs)

    return Compiled(counted, traceable=True, cost=lambda rows: 1.0), calls


def rows(seed, count=3):
    return {"x": torch.randn(count, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))}


@given(st.lists(st.sampled_from(STEPS), min_size=1, max_size=6))
def test_a_replay_gives_the_value_and_gradient_at_new_inputs(steps):
    def one(x):
        for step in steps:
            x = step(x)
        return (x * torch.arange(4)).sum()

    def function(inputs):
        with torch.enable_grad():
            x = inputs["x"].detach().requires_grad_()
            value = torch.vmap(one)(x)
            return {"value": value.detach(), "gradient": torch.autograd.grad(value.sum(), x)[0]}

    replay, calls = compiled(function)
    for seed in range(3):
        torch.testing.assert_close(replay(rows(seed)), function(rows(seed)))
    assert len(calls) == 1


def write_through_a_view(x):
    x = x.clone()
    x[0] = 7.0
    return x


@pytest.mark.parametrize(
    "function", [lambda x: x if x.sum() > 0 else -x, lambda x: x[x > 0], write_through_a_view]
)
def test_what_cannot_be_recorded_is_run_as_it_is(function):
    replay, _ = compiled(lambda inputs: {"y": function(inputs["x"])})
    for x in (rows(0)["x"], -rows(0)["x"]):
        torch.testing.assert_close(replay({"x": x})["y"], function(x))


def test_each_shape_has_its_own_recording():
    replay, calls = compiled(lambda inputs: {"y": inputs["x"].reshape(-1) / len(inputs["x"])})
    for count in (2, 5, 2):
        torch.testing.assert_close(replay(rows(1, count))["y"], rows(1, count)["x"].flatten() / count)
    assert len(calls) == 2
