"""Draws from torch distributions that use an explicit generator and leave the global one alone."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma, Normal

from torch_mccavi.distributions.truncated_normal import TruncatedNormal


def sample(distribution: Distribution, shape: Sequence[int] = (), *, generator: torch.Generator) -> Tensor:
    """`distribution.sample(shape)` with its randomness taken from `generator`.

    Normal, Gamma and TruncatedNormal never wait for the device; other families do, once a call.

    Args:
        distribution: Any torch distribution.
        shape: The sample shape, which comes before the batch and event shapes.
        generator: The source of randomness. Torch's global generator is left as it was.

    Returns:
        The draws, without gradients.
    """
    size = torch.Size((*shape, *distribution.batch_shape))
    if isinstance(distribution, TruncatedNormal):
        return distribution.sample(shape, generator=generator)
    if isinstance(distribution, Normal):
        loc, scale = distribution.loc.detach(), distribution.scale.detach()
        return loc + scale * torch.randn(size, dtype=loc.dtype, device=loc.device, generator=generator)
    if isinstance(distribution, Gamma):
        unit = torch._standard_gamma(distribution.concentration.detach().expand(size), generator=generator)
        return (unit / distribution.rate.detach()).clamp_(min=torch.finfo(unit.dtype).tiny)
    with seeded(
        int(torch.randint(2**62, (), device=generator.device, generator=generator)), generator.device
    ):
        return distribution.sample(torch.Size(shape))


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators of the CPU and of `device`, and put them back afterwards."""
    on_cuda = device.type == "cuda"
    with torch.random.fork_rng(devices=[device] if on_cuda else []):
        torch.default_generator.manual_seed(seed)
        if on_cuda:
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield
