"""Filters that sample, against the exact filter of the same model."""

from functools import partial

import pytest

import torchinv as ti

NOISES = {"process_noise": 1.0, "sensor_noise": 1.0, "action_noise": 0.5}
LEARN = {"decay": 0.4, "sensor_noise": 10.0}


def model():
    f = lambda x, decay: decay * x  # noqa: E731
    return ti.System(f, [[1.0]], [[1.0]], constants={"decay": 0.8}, **NOISES, prior=ti.Gaussian([0.0], 1.0))


def runs(count, steps):
    return ti.simulate(model(), ti.KF(model()), runs=count, steps=steps, seed=0)


def assert_agree(fitted, exact):
    assert fitted.converged
    for row, right in zip(fitted.rows, exact.rows, strict=True):
        assert abs(row.value - right.value) < right.std_error
        assert 0.7 < row.std_error / right.std_error < 1.5


@pytest.mark.slow
def test_a_particle_filter_finds_what_the_exact_one_does():
    data, module = runs(40, 4), ti.PF(model(), 200, resampler=ti.resampling.Soft())
    fitted = ti.fit(module, data, LEARN)
    assert_agree(fitted, ti.fit(ti.KF(model()), data, LEARN))
    assert isinstance(fitted.filter.resampler, ti.resampling.Soft)
    assert fitted.filter.particles == 200
    assert fitted.log_likelihood_error > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampling", "exact", "count", "steps"),
    [
        (partial(ti.EnKF, members=200), ti.KF, 30, 12),
        (partial(ti.GPF, particles=300), ti.KF, 30, 12),
        (partial(ti.PF, particles=300), ti.KF, 1, 120),
        (lambda system: ti.InversePF(system, ti.KF(system), 200), ti.InverseKF, 30, 12),
        (lambda system: ti.InverseEnKF(system, ti.KF(system), 200), ti.InverseKF, 30, 12),
    ],
    ids=["enkf", "gpf", "one run", "ipf", "ienkf"],
)
def test_each_family_finds_what_the_exact_filter_does(sampling, exact, count, steps):
    data = runs(count, steps)
    assert_agree(ti.fit(sampling(model()), data, LEARN), ti.fit(exact(model()), data, LEARN))


@pytest.mark.slow
def test_the_bias_of_too_few_particles_is_pointed_out():
    data = runs(500, 10)
    with pytest.warns(ti.AccuracyWarning, match="so few particles, sensor_noise comes out too high"):
        fitted = ti.fit(ti.PF(model(), 20), data, "sensor_noise")
    right = ti.fit(ti.KF(model()), data, "sensor_noise").rows[0]
    assert fitted.rows[0].value > right.value + right.std_error


@pytest.mark.slow
def test_a_seed_repeats_a_fit():
    first, second, other = (ti.fit(ti.PF(model(), 50), runs(20, 3), "decay", seed=seed).rows for seed in (1, 1, 2))
    assert first == second != other
