"""Exact likelihoods, against closed forms and statsmodels."""

import math

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from statsmodels.tsa.statespace.tests.results.results_kalman_filter import uc_uni

import torchinv as ti
from helpers import assert_close
from torchinv.analysis import climbing


def noise_alone(size=1, **noises):
    """y is independent noise around `level`, so that a fit has the textbook's answers."""
    noises = {"sensor_noise": 1.0} | noises
    h = lambda x, level: 0 * x + level  # noqa: E731
    prior = ti.Gaussian([0.0] * size, 1.0)
    return ti.EKF(ti.System(np.eye(size), h, constants={"level": 0.0}, process_noise=1.0, prior=prior, **noises))


def draws(runs, steps, size=1, seed=0):
    return np.random.default_rng(seed).normal(size=(runs, steps, size))


def decaying(f=lambda x, decay: decay * x, **constants):
    noises = {"process_noise": 1.0, "sensor_noise": 1.0, "action_noise": 0.1}
    return ti.System(f, [[1.0]], [[1.0]], constants=constants or {"decay": 0.9}, **noises, prior=ti.Gaussian([0.0], 1))


def test_a_mean_and_a_variance_have_their_closed_forms():
    y = 3 + 2 * draws(12, 4) + draws(12, 1, seed=1)
    module = noise_alone()
    fitted = ti.fit(module, ti.Trajectories(y=y), ["level", "sensor_noise"])
    errors, count = y - y.mean(), y.size
    assert_close(fitted.values["level"], y.mean(), atol=1e-5)
    assert_close(fitted.values["sensor_noise"], y.var(), atol=1e-4)
    for name, terms in (("level", errors), ("sensor_noise", errors**2 - y.var())):
        assert_close(fitted.std_errors[name], terms.mean((1, 2)).std(ddof=1) / math.sqrt(12), atol=1e-4)
    log_likelihood = -count / 2 * (math.log(2 * math.pi * y.var()) + 1)
    assert fitted.log_likelihood == pytest.approx(log_likelihood)
    assert (fitted.aic, fitted.bic) == pytest.approx((4 - 2 * log_likelihood, 2 * math.log(48) - 2 * log_likelihood))
    assert fitted.converged
    assert not fitted.unidentified
    assert fitted.rows[0].high == pytest.approx(y.mean() + 2.201 * fitted.rows[0].std_error, abs=1e-3)
    assert_close(fitted.filter(y).log_likelihood.sum(), log_likelihood, atol=1e-6)
    assert not list(module.parameters())
    assert module.zeros().dtype == torch.float32


def test_a_burn_in_is_left_out_of_the_likelihood():
    y, lengths = draws(6, 4) + np.array([9.0, 9, 0, 0])[:, None], [4, 4, 3, 1, 4, 4]
    fitted = ti.fit(
        noise_alone(), ti.Trajectories(y=[run[:n] for run, n in zip(y, lengths, strict=True)]), "level", burn_in=2
    )
    counted = np.concatenate([run[2:n] for run, n in zip(y, lengths, strict=True)])
    assert_close(fitted.values["level"], counted.mean(), atol=1e-5)
    assert fitted.observations == len(counted)


def test_few_runs_get_at_least_the_curvatures_error():
    y = draws(1, 12)
    fitted = ti.fit(noise_alone(), ti.Trajectories(y=y), ["level", "sensor_noise"])
    assert_close(fitted.std_errors["level"], y.std() / math.sqrt(12), atol=1e-5)
    assert "fewer than 5 runs" in str(fitted)


def test_a_full_covariance_is_the_samples():
    y = draws(30, 2, size=2) @ np.array([[2.0, 1.0], [0.0, 0.5]])
    fitted = ti.fit(noise_alone(2, sensor_noise=np.eye(2)), ti.Trajectories(y=y), "sensor_noise")
    products = np.einsum("rti,rtj->rij", y, y) / 2
    assert_close(fitted.values["sensor_noise"], products.mean(0), atol=1e-4)
    assert_close(fitted.std_errors["sensor_noise"], products.std(0, ddof=1) / math.sqrt(30), atol=1e-4)
    assert [row.name for row in fitted.rows] == ["sensor_noise[0,0]", "sensor_noise[1,0]", "sensor_noise[1,1]"]


@pytest.mark.slow
def test_groups_have_their_own_numbers_beside_shared_ones(tmp_path):
    labels = np.array(["far", "near"] * 6)
    y = draws(12, 4) + 5.0 * (labels == "far")[:, None, None]
    y[0, 1:] = np.nan
    data = ti.Trajectories(y=y, tags={"range": labels})
    fitted = ti.fit(noise_alone(), data, ["level", "sensor_noise"], by="range", shared=["sensor_noise"])
    means = {label: np.nanmean(y[labels == label]) for label in ("far", "near")}
    assert {label: float(value) for label, value in fitted.values["level"].items()} == pytest.approx(means, abs=1e-5)
    pooled = np.nanmean((y - np.array([means[label] for label in labels])[:, None, None]) ** 2)
    assert_close(fitted.values["sensor_noise"], pooled, atol=1e-5)
    assert (fitted.parameters, fitted.observations) == (3, 45)
    of_runs = fitted.filter(y, groups=labels).log_likelihood
    assert_close(of_runs.sum(), fitted.log_likelihood)
    assert_close(of_runs[3], fitted.filter.of("near")(y[3:4]).log_likelihood[0])
    fitted.to_csv(tmp_path / "fit.csv")
    lines = [line.split(",")[:2] for line in (tmp_path / "fit.csv").read_text().splitlines()]
    assert lines == [["name", "group"], ["sensor_noise", ""], ["level", "far"], ["level", "near"]]
    with pytest.raises(ti.InputError, match="no filter for range=mid"):
        fitted.filter.of("mid")
    with pytest.raises(ti.InputError, match="groups="):
        fitted.filter(y)


@pytest.mark.parametrize("start", [1e-9, 1e9])
def test_a_start_that_is_far_off_ends_on_the_peak(start):
    """From the small one, the likelihood is flat until the variance rivals the process noise."""
    system = ti.System([[0.0]], [[1.0]], process_noise=1.0, sensor_noise=1.0, prior=ti.Gaussian([0.0], 1.0))
    y = 3 * draws(10, 3)
    fitted = ti.fit(ti.KF(system), ti.Trajectories(y=y), {"sensor_noise": start})
    assert_close(fitted.values["sensor_noise"], (y**2).mean() - 1, atol=1e-3)


@pytest.mark.parametrize(("size", "start"), [(1e9, 0.0), (1e9, 1.0), (1.0, 1e-9), (1e-9, 0.0)])
def test_an_offset_is_found_whatever_its_size(size, start):
    y = size * (3 + draws(10, 2))
    fitted = ti.fit(noise_alone(sensor_noise=size**2), ti.Trajectories(y=y), {"level": start, "sensor_noise": None})
    assert [row.value / size**power for power, row in enumerate(fitted.rows, 1)] == pytest.approx(
        [y.mean() / size, y.var() / size**2], rel=1e-4
    )


def test_a_prior_in_the_wrong_place_is_pointed_out():
    system = ti.System([[1.0]], [[1.0]], process_noise=1.0, sensor_noise=0.01, prior=ti.Gaussian([0.0], 1.0))
    data = ti.Trajectories(y=20 + draws(20, 50).cumsum(1))
    with pytest.warns(ti.AccuracyWarning, match="first rows of the runs do not fit the prior"):
        assert ti.fit(ti.KF(system), data, "process_noise").values["process_noise"] > 5
    fitted = ti.fit(ti.KF(system), data, "process_noise", burn_in=2)
    assert fitted.rows[0].low < 1 < fitted.rows[0].high
    assert "first rows" not in str(fitted)


def test_a_gaussian_stand_in_for_counts_is_pointed_out():
    counts = ti.Conditional(lambda value: torch.distributions.Poisson(value.exp()))
    y = np.random.default_rng(0).poisson(20, (6, 2, 1))
    with pytest.warns(ti.AccuracyWarning, match="uses a Gaussian in place"):
        ti.fit(noise_alone(sensor_noise=counts), ti.Trajectories(y=y), {"level": 2.0})


def test_groups_can_be_made_of_several_tags():
    y, tags = draws(8, 2), {"who": ["ann", "Ann"] * 4, "width": [11] * 4 + [13] * 4}
    with pytest.warns(UserWarning, match="'ann/11' and 'Ann/11' are fitted as two groups"):
        fitted = ti.fit(noise_alone(), ti.Trajectories(y=y, tags=tags), "level", by=["who", "width"])
    assert fitted.filter.by == "who+width"
    assert_close(fitted.values["level"]["ann/13"], y[4::2].mean(), atol=1e-5)


def test_a_variance_that_the_data_do_not_need_is_named():
    system = ti.System([[0.0]], [[1.0]], process_noise=1.0, sensor_noise=1.0, prior=ti.Gaussian([0.0], 1.0))
    with pytest.warns(ti.AccuracyWarning, match="sensor_noise has gone towards zero"):
        fitted = ti.fit(ti.KF(system), ti.Trajectories(y=0.5 * draws(10, 3)), "sensor_noise")
    assert fitted.converged
    assert fitted.values["sensor_noise"] < 1e-3


@pytest.mark.slow
def test_numbers_that_the_data_cannot_tell_apart_are_named():
    system = decaying(lambda x, first, second: first * second * x, first=0.9, second=1.0)
    data = ti.simulate(system, ti.KF(system), runs=30, steps=5, seed=0)
    with pytest.warns(ti.AccuracyWarning) as caught:
        fitted = ti.fit(ti.KF(system), data, {"first": 0.5, "second": 0.7, "sensor_noise": 3, "action_noise": 1})
    assert fitted.unidentified == [["action_noise"], ["first", "second"]]
    assert any("cannot tell first and second apart" in str(warning.message) for warning in caught)
    assert [math.isfinite(row.std_error) for row in fitted.rows] == [False, False, True, False]
    reduced = ti.fit(ti.KF(system), data, ["first", "sensor_noise"])
    assert_close(fitted.values["first"] * fitted.values["second"], reduced.values["first"], atol=1e-4)
    assert_close(fitted.std_errors["sensor_noise"], reduced.std_errors["sensor_noise"], atol=1e-4)


def test_restarts_find_the_higher_peak():
    h = lambda x, level: 0 * x + level**3 - 3 * level  # noqa: E731
    system = ti.System([[1]], h, constants={"level": -2.0}, process_noise=1, sensor_noise=1, prior=ti.Gaussian([0], 1))
    data = ti.Trajectories(y=3 + 0.1 * draws(5, 1))  # Below level = 1, h reaches 2 at most.
    assert ti.fit(ti.EKF(system), data, {"level": 0.8}).values["level"] == pytest.approx(-1, abs=1e-3)
    fitted = ti.fit(ti.EKF(system), data, {"level": 0.8}, restarts=8)
    assert fitted.values["level"] == pytest.approx(2.1, abs=0.05)
    assert "of 9 starts" in str(fitted)


def test_a_search_that_stops_early_says_so(monkeypatch):
    monkeypatch.setattr(climbing, "TOLERANCE", -1.0)
    with pytest.warns(ti.ConvergenceWarning, match="did NOT converge"):
        assert not ti.fit(noise_alone(), ti.Trajectories(y=draws(5, 1)), "level").converged


def test_residuals_are_white_only_if_the_model_is_right():
    y = draws(20, 21) * np.exp(draws(20, 21, seed=1) / 2)  # with heavy tails
    assert ti.fit(noise_alone(), ti.Trajectories(y=y), "sensor_noise").whiteness.is_white
    moving = (y[:, 1:] + y[:, :-1]) / 2
    fitted = ti.fit(noise_alone(), ti.Trajectories(y=moving), "sensor_noise")
    assert not fitted.whiteness.is_white
    assert fitted.whiteness.lag == 1
    assert fitted.whiteness.correlation == pytest.approx((moving[:, 1:] * moving[:, :-1]).mean() / (moving**2).mean())
    assert "NOT white" in str(fitted)


@pytest.mark.slow
def test_a_fitted_filter_is_saved_and_fitted_again(tmp_path):
    system = ti.systems.Linear3()
    data = ti.simulate(system, ti.KF(system), runs=12, steps=4, seed=0)
    fitted = ti.fit(ti.InverseKF(system), data, "action_noise", by=[1, 2] * 6)
    ti.save(fitted.filter, tmp_path / "fit.ckpt")
    loaded = ti.load(tmp_path / "fit.ckpt")
    assert_close(loaded(data.x, data.a, groups=[1, 2] * 6).log_likelihood.sum(), fitted.log_likelihood)
    for learn in (None, {"action_noise": 50.0}):
        again = ti.fit(loaded.of(1), data[1::2], learn)
        assert_close(again.values["action_noise"], fitted.values["action_noise"][2], atol=1e-3)


def test_parameters_that_a_system_was_given_are_fitted():
    y = draws(8, 2)
    module = noise_alone(sensor_noise=torch.nn.Parameter(torch.tensor(30.0)))
    assert_close(ti.fit(module, ti.Trajectories(y=y)).values["sensor_noise"], (y**2).mean(), atol=1e-4)


@pytest.mark.parametrize("start", [30.0, 1.0, 0.01])
def test_a_search_does_not_end_on_a_variance_of_zero_or_less(start):
    """There the filter would ignore the measurements, and their log-likelihood of zero would look like a peak."""
    noises = {"process_noise": 1.0, "sensor_noise": lambda spread: spread}
    system = ti.System([[1.0]], [[0.0]], constants={"spread": start}, **noises, prior=ti.Gaussian([0.0], 1.0))
    y = 0.9 * draws(8, 2)
    assert_close(ti.fit(ti.KF(system), ti.Trajectories(y=y), "spread").values["spread"], (y**2).mean(), atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"learn": None}, "nothing to fit"),
        ({"learn": "levle"}, "Cannot learn 'levle'"),
        ({"by": "width"}, "width"),
        ({"by": [1, 2]}, "each of 3 runs"),
        ({"by": [1, math.nan, 2]}, "run 1 has nan"),
        ({"by": [1, 2, 3], "shared": "level"}, "no effect"),
        ({"shared": "gain"}, "not fitted"),
        ({"shared": "level"}, "needs by="),
        ({"truncate": 5}, "exact gradients"),
        ({"restarts": -1}, "restarts"),
        ({"data": np.zeros((3, 2, 1))}, "Trajectories"),
        ({"data": ti.Trajectories(y=np.full((3, 2, 1), np.nan))}, "Every observation"),
        ({"filter": ti.systems.Growth()}, "takes a filter"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ti.InputError, match=message):
        ti.fit(**{"filter": noise_alone(), "data": ti.Trajectories(y=draws(3, 2)), "learn": "level"} | arguments)


@pytest.mark.slow
def test_the_nile_matches_statsmodels():
    flows = sm.datasets.nile.load_pandas().data.volume.to_numpy()
    model = sm.tsa.UnobservedComponents(flows, "llevel", use_exact_diffuse=True)
    right = model.fit(disp=False, method="nm", maxiter=2000, xtol=1e-8, ftol=1e-12, cov_type="approx")
    system = ti.System([[1]], [[1]], process_noise=1.0, sensor_noise=1.0, prior=ti.Gaussian([0.0], math.inf))
    fitted = ti.fit(ti.KF(system), ti.Trajectories(y=flows[None, :, None]), ["sensor_noise", "process_noise"])
    assert [row.value for row in fitted.rows] == pytest.approx(right.params, rel=1e-4)
    assert [row.value for row in fitted.rows] == pytest.approx([15099, 1469.1], rel=1e-3)
    assert [row.std_error for row in fitted.rows] == pytest.approx(right.bse, rel=1e-2)
    assert fitted.log_likelihood == pytest.approx(right.llf)


@pytest.mark.slow
def test_clarks_model_matches_statsmodels():
    def transition(first, second):
        return np.array([[1, 0, 0, 1], [0, first, second, 0], [0, 1, 0, 0], [0, 0, 0, 1]])

    class Clark(sm.tsa.statespace.MLEModel):
        def update(self, params, **options):
            trend, cycle, drift, *lags = super().update(params, **options)
            f, noise = transition(*lags), np.diag([trend**2, cycle**2, 0, drift**2])
            self["transition"], self["state_cov"] = f, noise
            self["design"], self["selection"] = np.array([[1.0, 1, 0, 0]]), np.eye(4)
            self.initialize_known(np.zeros(4), 100 * f @ f.T + noise)

    def f(x, first, second):
        trend, cycle, earlier, drift = x.unbind(-1)
        return torch.stack([trend + drift, first * cycle + second * earlier, cycle, drift], -1)

    y = np.log(uc_uni["data"])
    right = Clark(y, 4, loglikelihood_burn=20).fit(
        uc_uni["parameters"], disp=False, method="nm", maxiter=3000, xtol=1e-8, ftol=1e-9
    )
    noises = {"process_noise": [1e-4, 1e-4, 0, 1e-6], "sensor_noise": 0.0}
    constants = {"first": 1.2, "second": -0.4}
    system = ti.System(f, [[1, 1, 0, 0]], constants=constants, **noises, prior=ti.Gaussian([0.0] * 4, 100.0))
    fitted = ti.fit(ti.KF(system), ti.Trajectories(y=y[None, :, None]), ["process_noise", *constants], burn_in=20)
    values = np.array([row.value for row in fitted.rows])
    assert [*np.sqrt(values[:3]), *values[3:]] == pytest.approx(right.params, rel=2e-3)
    assert [*np.sqrt(values[:3]), *values[3:]] == pytest.approx(uc_uni["parameters"], rel=5e-3)
    assert fitted.log_likelihood == pytest.approx(right.llf, abs=1e-4)
    assert fitted.converged
