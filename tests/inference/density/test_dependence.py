import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import distributions as dist

from torch_mccavi.inference.density.log_joint import LogJoint
from torch_mccavi.inference.density.structure import Structure

GROUP = torch.tensor([2, 0, 0, 3, 1])
MATRIX = torch.arange(9.0, dtype=torch.float64).reshape(3, 3).cos()


def blanket(term):
    joint = LogJoint(lambda values: {"term": term(values["x"])}, {"x": torch.ones(4, 3, dtype=torch.float64)})
    joint.automatic = True
    assert joint.traced
    return Structure(joint).blanket(["x"])


@pytest.mark.parametrize(
    ("term", "units"),
    [
        (lambda x: x.tanh() * MATRIX[0], (4, 3)),
        (lambda x: x.T.flip(0), (4, 3)),
        (lambda x: x.cumsum(1), (4,)),
        (lambda x: x.cumsum(0), ()),
        (lambda x: (x @ MATRIX).logsumexp(-1), (4,)),
        (lambda x: x.max(1).values, (4,)),
        (lambda x: x.T.sort(0).values, (4,)),
        (lambda x: x[torch.arange(4), x.argmax(1)], (4,)),
        (lambda x: x[x[:, 0].argmax()], ()),
        (lambda x: dist.MultivariateNormal(x, torch.eye(3).double()).log_prob(MATRIX[0]), (4,)),
        (lambda x: dist.Categorical(logits=x).log_prob(GROUP[:4] % 3), (4,)),
        (lambda x: torch.linalg.svdvals(x), ()),
        # These tie the units only far from the start.
        (lambda x: torch.where(x.diff(dim=0).abs() < 1e9, 0.0, -math.inf), ()),
        (lambda x: x - (x.roll(1, 0) - 1e9).relu(), ()),
        (lambda x: x.maximum(x.mean(1, keepdim=True) - 1e9), (4,)),
    ],
)
def test_units(term, units):
    assert blanket(term).units == units


@pytest.mark.parametrize("pick", [lambda x: x[GROUP], lambda x: torch.eye(4).double()[GROUP] @ x])
def test_owners_through_indexing(pick):
    assert blanket(lambda x: pick(x.sum(1))).owners["term"].tolist() == GROUP.tolist()


STEPS = [
    torch.sin,
    lambda x: x.flip(0),
    lambda x: x.softmax(1),
    lambda x: x @ MATRIX,
    lambda x: x + x.roll(1, 1),
    lambda x: x * x.roll(1, 0),
    lambda x: x.T.reshape(4, 3),
    lambda x: x[GROUP[:4]],
    lambda x: torch.cat([x[:, 1:], x[:, :1]], 1),
    lambda x: x - x.amax(1, keepdim=True) / 2,
]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(STEPS), min_size=1, max_size=4))
def test_no_element_has_a_gradient_in_another_unit(steps):
    def term(x):
        for step in steps:
            x = step(x)
        return x

    found = blanket(term)
    count = found.units.numel()
    point = torch.randn(4, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    reads = torch.autograd.functional.jacobian(term, point).reshape(12, count, -1).ne(0).any(-1)
    owner = found.owners.get("term", torch.arange(count).repeat_interleave(12 // count))
    assert not (reads & (torch.arange(count) != owner[:, None])).any()
