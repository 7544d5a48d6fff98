"""On a radar against a PF, InversePF is far worse than InverseEnKF. It must say so, and name what helps."""

import warnings

import pytest

import torchinv as ti
from helpers import cli, seeded

PRECISE = [1.0, 1e-7]


def scored(inverse, data):
    """Each run's RMSE, and the text of the CollapseWarning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        out = inverse(data.x, data.a, generator=seeded(1))
    said = " ".join(str(one.message) for one in caught if one.category is ti.CollapseWarning)
    return (out.mean - data.xhat).square().sum(-1).mean(1).sqrt(), said


@pytest.mark.slow
def test_against_a_pf_the_warning_names_the_ensemble_which_works():
    system = ti.systems.CoordinatedTurn(action_noise=PRECISE).double()
    attacker = ti.PF(system, 200)
    data = ti.simulate(system, attacker, 3, 30, seed=0)
    errors, said = scored(ti.InversePF(system, attacker), data)
    assert "InverseEnKF" in said
    assert "guided" not in said
    better, said = scored(ti.InverseEnKF(system, attacker), data)
    assert better.mean() < errors.mean() / 3
    assert not said


def test_against_an_ekf_the_warning_names_guiding_which_works():
    system = ti.systems.CoordinatedTurn(action_noise=[0.01, 1e-9]).double()
    data = ti.simulate(system, ti.EKF(system), 2, 12, seed=0)
    errors, said = scored(ti.InversePF(system), data)
    assert "guided=True" in said
    better, said = scored(ti.InversePF(system, guided=True), data)
    assert better.mean() < errors.mean()
    assert not said


@pytest.mark.slow
def test_one_lost_run_among_sound_ones_is_named():
    system = ti.systems.CoordinatedTurn().double()
    attacker = ti.PF(system, 200)
    errors, said = scored(ti.InversePF(system, attacker), ti.simulate(system, attacker, 10, 40, seed=0))
    assert errors.max() > 10 * errors.median()
    assert f"in run {int(errors.argmax())}," in said


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "kind"), [(ti.systems.Growth, ti.UKF), (ti.systems.Growth, ti.EnKF), (ti.systems.CoordinatedTurn, ti.EKF)]
)
def test_sound_runs_raise_no_alarm(model, kind):
    attacker = kind(system := model())
    assert not scored(ti.InversePF(system, attacker), ti.simulate(system, attacker, 20, 40, seed=0))[1]


@pytest.mark.slow
def test_the_commands_pass_the_warning_on(tmp_path, capsys):
    model, log = ("system=coordinated_turn", f"++system.action_noise={PRECISE}"), tmp_path / "runs.csv"
    cli("simulate", *model, "forward=pf", "runs=2", "steps=20", f"output={log}")
    for command in (
        ("predict", f"input={log}", f"output={tmp_path / 'out.csv'}"),
        ("evaluate", f"data.path={log}", f"output_dir={tmp_path / 'scores'}"),
    ):
        capsys.readouterr()
        cli(*command, *model, "inverse=ipf", "assumed=pf")
        assert "use InverseEnKF" in capsys.readouterr().err
