"""Monte Carlo EM for a model's parameters, with the chains as its E step."""

import torch
from torch import Tensor

from torch_mccavi.inference.density.layout import Layout
from torch_mccavi.inference.density.optimise import NEGLIGIBLE_CHANGE, m_step
from torch_mccavi.inference.exact.budget import TUNING_SHARE
from torch_mccavi.inference.exact.sampler import Sampler

_FIRST_WINDOW = 10  # Iterations. Each later window is twice as long.


def learn_parameters(sampler: Sampler) -> bool:
    """Leave the parameters at their marginal maximum likelihood, and say whether they settled."""
    target, chains = sampler.target, sampler.chains
    layout = Layout(target.log_joint.start, target.learned)

    def held_at(parameters: Tensor) -> dict[str, Tensor]:
        return chains.held | layout.split(parameters.expand(len(chains.position), -1))

    def expected(parameters: Tensor) -> tuple[Tensor, Tensor]:
        density, gradient = target.parameter_gradient(chains.position, held_at(parameters))
        return density.mean(0, keepdim=True), gradient.mean(0, keepdim=True)

    def move_to(parameters: Tensor) -> None:
        chains.held = held_at(parameters)
        chains.density, chains.gradient = target.log_density(chains.position, chains.held), None

    parameters, earlier, length = layout.pack(chains.held)[:1], None, _FIRST_WINDOW
    while True:
        visited: list[Tensor] = []
        while len(visited) < length and (len(visited) < 2 or not target.budget.has_used(TUNING_SHARE)):
            move_to(parameters := m_step(expected, parameters))
            sampler.advance(adapt=True)
            visited.append(parameters)
        sd, mean = torch.std_mean(torch.cat(visited), 0, keepdim=True)
        # While EM is still improving, its means change by more than the spread of a window.
        settled = earlier is not None and bool(
            ((mean - earlier) / (sd + NEGLIGIBLE_CHANGE)).square().mean() < 1
        )
        if settled or target.budget.has_used(TUNING_SHARE):
            move_to(mean)
            return settled
        earlier, length = mean, 2 * length
