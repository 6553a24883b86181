"""Work, in the nominal seconds that it takes on a typical core. A clock would make seeded fits differ."""

from collections.abc import Sequence

from torch import Tensor

from torch_mccavi.inference.sizes import CHUNK_ELEMENTS
from torch_mccavi.inference.tracing.graph import Node, elements, example_of, leaves, name_of

SECONDS_A_CALL = 1.5e-4  # The Python around an evaluation; also running one site, or recording one operation.
SECONDS_A_STEP = 5e-5  # One pass of an inner loop of a few operations.
SECONDS_AN_ELEMENT = 6e-9  # The arithmetic of such a pass.
GRADIENT_COST = 3  # In evaluations.
BATCH_SECONDS = 1.5e-3  # Chains or particles are added until an evaluation of them all takes this long.

_SECONDS_AN_OPERATION, _SECONDS_AN_ADDITION, _SECONDS_A_PRODUCT = 2.5e-6, 0.5e-9, 0.06e-9
_SLOW_COST, _SPECIAL_COST = 5, 22  # In additions.
_VIEWS = {
    *("expand", "reshape", "select", "slice", "permute", "transpose", "t", "getitem"),
    *("unchanged", "split_with_sizes", "unbind"),
}
_SLOW = {
    *("where", "masked_fill", "gather", "scatter_add", "index", "cumsum", "sqrt", "rsqrt"),
    *("exp", "log", "log1p", "expm1", "sigmoid", "sin", "cos", "tanh", "erf"),
}
_SPECIAL = {
    *("softplus", "log_sigmoid_forward", "xlogy", "_softmax", "_log_softmax", "logsumexp", "logaddexp"),
    *("binary_cross_entropy_with_logits", "index_put", "lgamma", "digamma", "special_erfcx"),
    *("linalg_cholesky_ex", "linalg_solve_triangular"),
}


def nominal_seconds(nodes: Sequence[Node]) -> tuple[float, float]:
    """The fixed cost of running `nodes`, and the cost of their arithmetic."""
    arithmetic = 0.0
    for node in nodes:
        if node.op is None or (name := name_of(node.op)) in _VIEWS:
            continue
        size = max((each.numel() for each in leaves([node.example]) if isinstance(each, Tensor)), default=0)
        if name in ("mm", "bmm", "mv", "dot", "addmm"):
            products = _SECONDS_A_PRODUCT * size * example_of(node.args[-2]).shape[-1]
            read = max(map(elements, node.args))  # A large matrix comes from memory, not from the cache.
            arithmetic += max(products, _SECONDS_AN_ADDITION * read * (read > CHUNK_ELEMENTS))
        elif name in ("sum", "mean", "logsumexp", "amax"):
            size = elements(node.args[0])
        cost = _SPECIAL_COST if name in _SPECIAL else _SLOW_COST if name in _SLOW else 1
        arithmetic += _SECONDS_AN_ADDITION * size * cost
    return _SECONDS_AN_OPERATION * len(nodes), arithmetic
