import pytest
import torch

import torch_mccavi as tm
from torch_mccavi.models import constrained_means, normal_sample

Y = constrained_means.simulate(6)


def automatic():
    def log_density(values):
        return -0.5 * ((values["x"].cumsum(0) - values["a"] - Y).square().sum() + values["a"].square())

    return tm.LogDensityModel(log_density, {"a": 0.0, "x": torch.zeros_like(Y)}, blocks=[], particles=8)


def adam(parameters):
    return torch.optim.Adam(parameters, 0.05)


BY_HAND = constrained_means.build_model(Y)
TRAINERS = {
    "mccavi": lambda **options: tm.MCCAVITrainer(BY_HAND, max_iterations=24, **options),
    "automatic": lambda **options: tm.MCCAVITrainer(automatic(), max_iterations=24, **options),
    "mcmc": lambda **options: tm.MCMCTrainer(BY_HAND, draws=12, burn_in=12, **options),
    "mcmc copies": lambda **options: tm.MCMCTrainer(
        BY_HAND, draws=12, burn_in=12, vectorize=False, **options
    ),
    "bbvi": lambda **options: tm.BBVITrainer(
        BY_HAND, constrained_means.bbvi_family(Y), max_iterations=24, **options
    ),
    "adam": lambda **options: tm.BBVITrainer(automatic(), max_iterations=24, optimizer=adam, **options),
}


@pytest.mark.parametrize("name", TRAINERS)
def test_a_resumed_fit_is_bit_identical(name, tmp_path):
    def save(trainer):
        if trainer.iteration in (5, 17):  # During burn-in, and after it.
            trainer.save(tmp_path / str(trainer.iteration))

    unbroken = TRAINERS[name](seed=1, callbacks=[save]).fit()
    for file in ("5", "17"):
        trainer = TRAINERS[name](seed=2)
        trainer.load(tmp_path / file)
        assert trainer.iteration == int(file)
        resumed = trainer.fit()
        assert list(resumed.traces) == list(unbroken.traces)
        for read in (lambda x: x.statistics, lambda x: x.traces, lambda x: x.draws(20)):
            torch.testing.assert_close(read(resumed), read(unbroken), rtol=0, atol=0)


def test_the_callback_keeps_the_latest_state_and_save_does_not_overwrite(tmp_path):
    path = tmp_path / "fit.safetensors"
    TRAINERS["mccavi"](seed=0, callbacks=[tm.Checkpoint(path, every=10)]).fit()
    trainer = TRAINERS["mccavi"](seed=0)
    trainer.load(path)
    assert trainer.iteration == 20
    with pytest.raises(tm.InputError, match="exists already"):
        trainer.save(path)


def test_foreign_checkpoints_are_refused(tmp_path):
    trainer = TRAINERS["mccavi"](seed=0)
    trainer.fit()
    state = trainer.state_dict()
    with pytest.raises(tm.InputError, match="format 2"):
        trainer.load_state_dict({**state, "format_version": torch.tensor(2)})
    with pytest.raises(tm.InputError, match="method 'mcmc'"):
        TRAINERS["mcmc"]().load_state_dict(state)
    for other in (normal_sample.build_model(Y), constrained_means.build_model(Y[:5])):
        with pytest.raises(tm.InputError, match="of another model"):
            tm.MCCAVITrainer(other).load_state_dict(state)
    torch.save(state, tmp_path / "pickled.pt")
    for file in ("pickled.pt", "missing"):
        with pytest.raises(tm.InputError, match=f"{file} cannot be read as a checkpoint"):
            trainer.load(tmp_path / file)
