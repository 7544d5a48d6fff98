import json

import pytest
import torch

import torchinv as ti
from helpers import cli, cli_error
from torchinv.training.comparison import Contest
from torchinv.training.scoring import Scorecard, Scorer
from torchinv.training.tables import tables

SMALL = ("system=linear3", "data.test_runs=40", "data.steps=10")


def evaluate(folder, *overrides):
    cli("evaluate", *overrides, f"output_dir={folder}")
    return json.loads((folder / "metrics.json").read_text())


@pytest.mark.slow
def test_several_attackers_and_defenders_share_their_runs(tmp_path, capsys):
    results = evaluate(tmp_path, *SMALL, "forward=kf,ukf,pf", "inverse=[ikf,iukf,ipf]", "inverse.particles=7")[
        "attackers"
    ]
    assert list(results) == ["kf", "ukf", "pf"]
    assert list(results["pf"]["filters"]) == ["ikf", "iukf", "ipf", "xhat = x"]
    # On a linear system these are the same filters, so only the same runs can make the scores equal.
    ikf = results["kf"]["filters"]["ikf"]
    assert results["ukf"]["filters"]["iukf"]["rmse"] == pytest.approx(ikf["rmse"], rel=1e-4)
    exact = ti.InverseKF(ti.systems.Linear3())(torch.zeros(1, 10, 3), torch.zeros(1, 10, 1)).std
    assert results["kf"]["bounds"]["inverse"] == pytest.approx(exact.square().sum(-1).mean().sqrt().item(), rel=1e-4)
    assert results["kf"]["bounds"]["forward"] == pytest.approx(results["kf"]["forward"]["rmse"], rel=0.1)
    assert list(results["pf"]["bounds"]) == ["forward"]
    assert results["pf"]["filters"]["ipf"]["ess"] <= 7
    assert (tmp_path / "errors.png").read_bytes().startswith(b"\x89PNG")
    assert "Attacker: pf" in capsys.readouterr().out


@pytest.mark.slow
def test_a_checkpoint_can_join_known_model_defenders(trained, tmp_path):
    rows = evaluate(tmp_path, f"checkpoint={trained / 'best.ckpt'}", "defenders=[iekf]", "attackers=[ekf]")["filters"]
    assert list(rows) == ["DifferentiableInversePF", "iekf", "xhat = x"]


@pytest.mark.slow
def test_components_narrow_every_score(tmp_path):
    whole = evaluate(tmp_path / "a", *SMALL, "inverse=ikf", "+data.groups.last=[2]")
    assert evaluate(tmp_path / "b", *SMALL, "inverse=ikf", "data.components=[2]")["rmse"] == whole["rmse_last"]


def test_diverged_runs_are_counted_and_left_out():
    x = torch.zeros(3, 2, 1)
    mean = torch.tensor([[1.0, 1.0], [100.0, torch.nan], [1.0, 1.0]])[..., None]
    estimate = ti.Estimate(mean, torch.ones(3, 2, 1, 1), torch.tensor([-2.0, torch.nan, -2.0]))
    scorer = Scorer(ti.systems.Growth().space)
    scores = scorer.inverse(estimate, ti.Trajectories(x=x, a=x, xhat=x)).scores
    assert (scores["diverged"], scores["rmse"], scores["anees"]) == (1, 1.0, pytest.approx(1.0))
    assert scores["action_log_likelihood"] == -1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["forward=kf,magic"], "unknown choice forward=magic"),
        (["inverse=ipf,iukf", "assumed=pf"], "InverseUKF can assume"),
        (["inverse=ikf,iukf", "inverse.particles=5"], "None of the defenders has a setting 'particles'"),
        (["defenders=5"], "defenders must be a list"),
        (["inverse=ipf,dpf"], "must be trained first"),
    ],
)
def test_refusals(tmp_path, overrides, message):
    assert message in cli_error("evaluate", *SMALL, *overrides, f"output_dir={tmp_path}")


@pytest.mark.slow
def test_chunks_and_compiling_leave_the_scores_alone(tmp_path, monkeypatch):
    batches, compile_step = [], ti.InverseKF.compile

    def backend(graph, _):
        return lambda *inputs: batches.append(None) or graph(*inputs)

    monkeypatch.setattr(ti.InverseKF, "compile", lambda module: compile_step(module, backend=backend))
    plain = evaluate(tmp_path / "a", *SMALL, "inverse=ikf")
    assert not batches
    fast = evaluate(tmp_path / "b", *SMALL, "inverse=ikf", "data.chunk_runs=20", "compile=true")
    assert len(batches) == 2 * 9  # two chunks, whose first steps are never compiled
    assert (fast["rmse"], fast["nci"]) == pytest.approx((plain["rmse"], plain["nci"]), abs=1e-4)


def contest_with_bound(bound):
    x = torch.zeros(2, 3, 1)
    cards = {"good": Scorecard({"rmse": 0.5}), "poor": Scorecard({"rmse": 1.5})}
    return Contest(
        ti.Trajectories(x=x, a=x), cards, Scorecard({"rmse": 2.0}), bounds={"inverse": torch.tensor([bound])}
    )


def test_a_table_says_why_a_filter_can_beat_the_bound(capsys):
    print(tables({"ekf": contest_with_bound(1.0)}))
    assert "Below the bound: good. A filter can beat it, because" in capsys.readouterr().out
    print(tables({"ekf": contest_with_bound(0.4)}))
    assert "Below the bound" not in capsys.readouterr().out


def test_a_bound_far_above_the_guess_is_left_out():
    with pytest.warns(UserWarning, match="No inverse bound"):
        assert not contest_with_bound(21.0).bounds
