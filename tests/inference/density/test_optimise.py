import numpy as np
import torch
from scipy import optimize

from torch_mccavi.inference.density.optimise import maximise


def test_each_start_reaches_the_optimum_of_a_badly_scaled_rosenbrock_function():
    scale = torch.tensor([1e-3, 1e4], dtype=torch.float64)

    def objective(position):
        rows = (position / scale).numpy().T
        return -torch.tensor(optimize.rosen(rows)), -torch.tensor(optimize.rosen_der(rows)).T / scale

    starts = torch.tensor([[-1.2, 1.0], [2.0, -1.0], [1.0, 1.0]]) * scale
    found, values = maximise(objective, starts, scale, 200, tolerance=1e-12)
    np.testing.assert_allclose(found / scale, 1, atol=1e-4)
    np.testing.assert_allclose(values, 0, atol=1e-8)
