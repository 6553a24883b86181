"""The paper's two simulated examples, with hand-written factors."""

from torch_mccavi.models import constrained_means, normal_sample

__all__ = ["constrained_means", "normal_sample"]
