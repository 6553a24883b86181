"""Sizes that the whole engine shares. They trade time and memory against Monte Carlo error."""

CHUNK_ELEMENTS = 1_000_000  # Of a temporary tensor.
KEPT_ELEMENTS = 20_000_000  # Of a store of draws.
MAX_MATRIX = 1000  # The side of a dense matrix that is factorised.
LEAST_DRAWS, USUAL_DRAWS, MOST_DRAWS = 200, 2000, 8000
LEAST_CHAINS, USUAL_CHAINS = 8, 32
SMALL_UNIT = 4  # Dimensions, up to which Metropolis needs no gradient.
PROBES = 12  # Random points at which a property of a model is tested.


def affordable_draws(size: int) -> int:
    """How many draws of `size` elements to keep, with room for one copy of them."""
    return max(LEAST_DRAWS, min(MOST_DRAWS, KEPT_ELEMENTS // max(2 * size, 1)))
