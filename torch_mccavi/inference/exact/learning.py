"""Monte Carlo EM for a model's parameters, with the chains as its E step."""

import torch
from torch import Tensor

from torch_mccavi.inference.density.ascent import ascend
from torch_mccavi.inference.exact.sampler import Sampler
from torch_mccavi.kernels.vector import pack, unpack

_WINDOWS = (10, 10, 20, 20, 40, 40, 80, 80, 160, 160, 320)
_M_STEP_GRADIENTS = 8
_FIRST_STEP = 0.05
_LEARNING_SHARE = 0.6  # Of the budget.
_NEGLIGIBLE_CHANGE = 1e-4


def learn_parameters(sampler: Sampler) -> bool:
    """Leave the parameters at their marginal maximum likelihood, and say whether they settled."""
    target = sampler.target
    like = {name: sampler.chains.held[name] for name in target.learned}
    count = len(sampler.chains.position)

    def held_at(parameters: Tensor) -> dict[str, Tensor]:
        return sampler.chains.held | unpack(parameters.expand(count, -1), like)

    def expected(steps: Tensor) -> tuple[Tensor, Tensor]:
        density, slope = target.parameter_slope(sampler.chains.position, held_at(_FIRST_STEP * steps))
        return density.mean(0, keepdim=True), _FIRST_STEP * slope.mean(0, keepdim=True)

    def move_to(parameters: Tensor) -> None:
        chains = sampler.chains
        chains.held = held_at(parameters)
        chains.density, chains.slope = target.log_density(chains.position, chains.held), None

    parameters, earlier = pack(like, torch.Size([count]))[:1], None
    for length in _WINDOWS:
        visited: list[Tensor] = []
        while len(visited) < length and (len(visited) < 2 or not target.budget.has_used(_LEARNING_SHARE)):
            parameters = _FIRST_STEP * ascend(expected, parameters / _FIRST_STEP, _M_STEP_GRADIENTS, 1e-5)[0]
            move_to(parameters)
            sampler.advance(adapt=True)
            visited.append(parameters)
        path = torch.cat(visited)
        # While EM is still climbing, its means change by more than the spread of a window.
        settled = earlier is not None and bool(
            ((path.mean(0) - earlier) / (path.std(0) + _NEGLIGIBLE_CHANGE)).square().mean() < 1
        )
        earlier = path.mean(0)
        if settled or target.budget.has_used(_LEARNING_SHARE):
            break
    move_to(path.mean(0, keepdim=True))
    return settled
