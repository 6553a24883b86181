import pytest
import torch

from torch_mccavi.inference.exact.chains import ThinnedDraws
from torch_mccavi.inference.sizes import KEPT_ELEMENTS


@pytest.mark.parametrize("batch", [1, 7])
def test_a_full_store_keeps_evenly_spaced_draws(batch):
    draws = ThinnedDraws(size=KEPT_ELEMENTS, chains=2, least=42)
    for _ in range(140 // batch):
        draws.make_room(batch)
        if kept := [draws.iterations for _ in range(batch) if draws.count()]:
            draws.store({"x": torch.tensor(kept)[:, None].expand(-1, 2)})
    assert draws.by_chain()["x"].tolist() == [list(range(8, 141, 8))] * 2
