"""What torch lacks: a tail-safe truncated normal, and draws from an explicit generator."""

from torch_mccavi.distributions.sampling import sample
from torch_mccavi.distributions.truncated_normal import TruncatedNormal, sample_truncated_normal

__all__ = ["TruncatedNormal", "sample", "sample_truncated_normal"]
