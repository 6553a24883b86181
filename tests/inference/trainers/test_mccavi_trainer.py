import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.distributions import Normal

import torch_mccavi as tm
from torch_mccavi.distributions import sample_truncated_normal
from torch_mccavi.models import constrained_means, normal_sample


class Scripted(tm.Factor):
    """Publishes `x = script(step, noise)`."""

    def __init__(self, script, shape=(), name="x"):
        super().__init__()
        self.script, self.shape, self.name, self.steps = script, shape, name, []

    def update(self, expected, step):
        self.steps.append(step)
        noise = torch.randn(self.shape, dtype=torch.float64, generator=step.generator)
        return {self.name: self.script(step, noise)}


def scripted(script, shape=(), **options):
    model = tm.Model({"scripted": Scripted(script, shape)}, batch_shape=shape)
    return tm.MCCAVITrainer(model, seed=0, **options)


def sampled(log_density, start=0.0):
    factor = type(
        "Custom", (tm.SampledFactor,), {"log_density": lambda _, state, given: log_density(state["x"])}
    )
    return tm.Model({"culprit": factor({"x": start}, chains=8)})


def test_example_1_agrees_with_the_closed_form():
    x = normal_sample.simulate()
    size, mean = len(x), float(x.sum() / (len(x) + 1))
    # Solving the two updates for each other takes half a unit from the shape.
    precision = (size + 2) / (2 + float(x.square().sum()) - (size + 1) * mean**2)
    exact = tm.MCCAVITrainer(normal_sample.build_model(x, exact=True), seed=0).fit()
    assert [exact.mean("mean"), exact.mean("precision")] == pytest.approx([mean, precision], rel=1e-10)

    schedule = tm.ABCSchedule(10, 10, 1000)
    noisy = tm.MCCAVITrainer(normal_sample.build_model(x), schedule=schedule, seed=0).fit()
    error = precision / math.sqrt((size + 3) / 2 * 1000 * (noisy.iterations - 10))
    assert noisy.converged
    assert 0 < abs(noisy.mean("precision") - precision) < 4 * error
    assert float(noisy.sd("mean")) == pytest.approx(((size + 1) * precision) ** -0.5, rel=1e-3)


def test_the_elbo_of_example_1_is_just_below_the_evidence():
    x = normal_sample.simulate(50)
    rate = 1 + float(x.square().sum() - x.sum() ** 2 / 51) / 2
    evidence = math.lgamma(26) - 26 * math.log(rate) - 25 * math.log(2 * math.pi) - 0.5 * math.log(51)
    for exact in (True, False):
        elbo = tm.MCCAVITrainer(normal_sample.build_model(x, exact=exact), schedule=200, seed=0).fit().elbo()
        assert elbo == pytest.approx(evidence - 0.01, abs=0.012)


def test_the_average_starts_after_burn_in_and_is_weighted_by_size():
    trainer = scripted(
        lambda step, noise: noise * 0 + step.iteration,
        schedule=lambda iteration: iteration + 1,
        max_iterations=5,
        burn_in=3,
    )
    result = trainer.fit()
    assert float(result.statistics["x"]) == pytest.approx((3 * 4 + 4 * 5) / 9)
    assert result.traces["x"].tolist() == [0, 1, 2, 3, 4]
    assert [step.burn_in for step in trainer.model.factors["scripted"].steps] == [True] * 3 + [False] * 2
    assert not result.converged


def test_schedules():
    assert [tm.ABCSchedule(2, 3, 50)(i) for i in range(5)] == [2, 2, 2, 50, 50]
    assert [tm.GrowingSchedule(3, 2.0, 20)(i) for i in (0, 1, 2, 3, 10**6)] == [3, 6, 12, 20, 20]
    with pytest.raises(tm.InputError, match="size must be at least 1"):
        tm.ConstantSchedule(0)


@given(st.integers(1, 100), st.floats(1, 3), st.integers(0, 10_000))
def test_a_growing_schedule_never_shrinks(start, rate, iteration):
    schedule = tm.GrowingSchedule(start, rate)
    assert start <= schedule(iteration) <= schedule(iteration + 1) <= schedule.limit


def test_noisier_fits_run_longer_and_meet_the_tolerance():
    quiet, noisy = (scripted(lambda step, noise, sd=sd: 1 + sd * noise).fit() for sd in (0.01, 0.08))
    assert quiet.converged and noisy.converged
    assert quiet.iterations == 40 and noisy.iterations > 150
    assert abs(noisy.statistics["x"] - 1) < 3 * 0.005


def test_a_slow_transient_is_left_out_of_the_average():
    result = scripted(lambda step, noise: 1 + 5 * 0.9**step.iteration + 0.01 * noise).fit()
    assert result.converged and result.burn_in > 20
    assert float(result.statistics["x"]) == pytest.approx(1, abs=0.015)


def test_a_slow_wander_under_fast_noise_is_not_taken_for_drift():
    generator = torch.Generator().manual_seed(0)
    shocks, noise = torch.randn(2, 2000, 200, dtype=torch.float64, generator=generator)
    wander = torch.tensor(signal.lfilter([0.2], [1, -0.98], shocks, axis=0))
    trace = 1 + 0.025 * (wander + noise)  # The mean's standard error is about 0.0056.
    verdict = tm.StoppingRule(rtol=0.01)({"x": trace}, {"x": trace.mean(0)}, torch.Size([200]))
    assert verdict.converged.double().mean() > 0.85


def test_each_problem_of_a_batch_has_its_own_verdict():
    def script(step, noise):
        return 0.01 * noise + torch.tensor([1.0, 1 + 0.01 * step.iteration, math.nan])

    assert scripted(script, (3,), max_iterations=100).fit().converged.tolist() == [True, False, False]


@pytest.mark.filterwarnings("ignore:The mccavi fit has not converged")
def test_the_seed_fixes_the_result_and_the_model_is_left_alone():
    model, before = constrained_means.build_model(constrained_means.simulate(10)), torch.get_rng_state()
    first, again, other = (tm.MCCAVITrainer(model, max_iterations=30, seed=seed).fit() for seed in (1, 1, 2))
    again.elbo()  # The order of the lazy steps does not matter.
    assert first.summary().equals(again.summary())
    assert first.mean("offset") != other.mean("offset")
    assert torch.equal(torch.get_rng_state(), before)


def test_callbacks_stop_the_fit_and_the_bar_counts_it(capsys):
    result = scripted(lambda step, noise: noise, callbacks=[lambda t: t.iteration == 7], progress=True).fit()
    assert result.iterations == 7
    assert "7/1000" in capsys.readouterr().err
    assert scripted(lambda step, noise: noise, callbacks=[tm.TimeLimit(0.0)]).fit().iterations == 1


def test_single_precision_gives_the_same_answer():
    model = constrained_means.build_model(constrained_means.simulate())
    single, double = (tm.MCCAVITrainer(model, dtype=dtype, seed=0).fit() for dtype in (torch.float32, None))
    assert single.mean("offset").dtype == torch.float32
    assert float(single.mean("offset")) == pytest.approx(float(double.mean("offset")), abs=0.01)
    assert float(single.sd("offset")) == pytest.approx(float(double.sd("offset")), rel=0.03)


def test_a_fixed_length_fit_never_reads_a_value():
    model = constrained_means.build_model(constrained_means.simulate(5))
    result = tm.MCCAVITrainer(
        model, device="meta", check_every=None, max_iterations=12, burn_in=2, seed=0
    ).fit()
    assert result.mean("kappa").is_meta and result.converged.is_meta


def test_everything_stays_on_a_fake_cuda_device():
    class Positive(tm.SampledFactor):
        def update(self, expected, step):
            return {"x": sample_truncated_normal(self.loc, 1.0, 0.0, math.inf, generator=step.generator)}

    with FakeTensorMode():
        factor = Positive()
        factor.register_buffer("loc", torch.zeros(3, 2, device="cuda"))
        model = tm.Model({"x": factor}, batch_shape=(3,))
        result = tm.MCCAVITrainer(model, check_every=None, max_iterations=20, in_place=True, seed=0).fit()
    assert (result.converged.device.type, result.converged.shape) == ("cuda", (3,))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_agrees_with_the_cpu():
    model = constrained_means.build_model(constrained_means.simulate())
    on_gpu, on_cpu = (tm.MCCAVITrainer(model, device=device, seed=0).fit() for device in ("cuda", "cpu"))
    assert float(on_gpu.mean("offset")) == pytest.approx(float(on_cpu.mean("offset")), abs=0.01)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_asking_for_a_missing_gpu_is_explained():
    with pytest.raises(tm.InputError, match="no CUDA device"):
        scripted(None, device="cuda")


@pytest.mark.parametrize("trainer", [tm.MCCAVITrainer, tm.MCMCTrainer])
@pytest.mark.parametrize(
    ("log_density", "message"),
    [
        (lambda x: x * math.nan, "NaN"),
        (lambda x: (x + 1).log() - x, "NaN near its draws"),
        (lambda x: torch.where(x > 1, -x, -math.inf), "start of x is outside the support"),
        (lambda x: -x.square().sum(), r"has shape \(\)"),
        (lambda x: x + torch.ones(3), "size of tensor"),
    ],
)
def test_a_faulty_log_density_is_named(trainer, log_density, message):
    with pytest.raises(tm.ModelError, match=f"Factor 'culprit'.*{message}"):
        trainer(sampled(log_density), burn_in=10, seed=0).fit()


def test_the_first_factor_to_give_nan_is_named():
    class Echo(tm.Factor):
        def initial_statistics(self):
            return {"echo": torch.zeros(())}

        def update(self, expected, step):
            return {"echo": expected.get("x", torch.zeros(()))}

    late = Scripted(lambda step, noise: noise * (math.nan if step.iteration == 13 else 1))
    with pytest.raises(tm.ModelError, match=r"Factor 'late' gave NaN.*'x' in iteration 14"):
        tm.MCCAVITrainer(tm.Model({"echo": Echo(), "late": late}), seed=0).fit()


@pytest.mark.parametrize(
    ("forward", "message"),
    [
        (lambda _, expected: Normal(expected["typo"], 1.0), "reads 'typo'"),
        (
            lambda _, expected: Normal(torch.zeros(4), 1.0),
            r"shape \(4,\) after an update, but started as \(\)",
        ),
    ],
)
def test_a_faulty_closed_form_is_named(forward, message):
    factor = type("Custom", (tm.ClosedFormFactor,), {"forward": forward})("x", 0.0)
    with pytest.raises(tm.ModelError, match=f"Factor 'culprit'.*{message}"):
        tm.MCCAVITrainer(tm.Model({"culprit": factor}), seed=0).fit()


def test_an_unknown_trace_lists_the_statistics():
    with pytest.raises(tm.ModelError, match="No factor publishes 'y'; the statistics are x"):
        scripted(lambda step, noise: noise, trace=["y"]).fit()
