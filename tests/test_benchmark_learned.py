"""The benchmark of the learned filters: its test runs, its report, and one quick pass."""

import sys

import pytest
import torch

import benchmark_learned
from benchmarks import learned_report, learned_tasks, trainings


def record(share, diverged=0):
    scores = {"share": share, "coverage": 0.9, "rmse": {"": share}, "guess": {"": 1.0}}
    return {"scores": {"clean": scores | {"diverged": diverged, "redrawn": 0}}}


def test_the_default_loses_to_the_gru_only_beyond_the_margin_and_on_shared_seeds():
    rows = {"default": {1: record(0.52), 2: record(0.9)}, "gru": {1: record(0.5)}, "known": {1: record(0.51)}}
    assert list(learned_report.losses(rows)) == ["clean: 0.520 against 0.510 for known (+2.0%)"]
    rows = {"default": {1: record(0.53, diverged=2)}, "gru": {1: record(0.5)}}
    lost = ["clean: it diverged in 2 runs", "clean: 0.530 against 0.500 for gru (+6.0%)"]
    assert list(learned_report.losses(rows)) == lost


def test_the_tests_lose_whole_rows_of_the_same_runs():
    task = learned_tasks.Task("", "", runs=20, long_runs=1)
    config = trainings.resolved(["system=coordinated_turn", "forward=enkf", "data.steps=10"])
    tests = learned_tasks.runs_for_tests(task, config)
    assert tests["long"].x.shape[1] == 100
    assert not tests["clean"].a.isnan().any()
    assert tests["block"].a.isnan().all(-1).all(0).nonzero().flatten().tolist() == [4, 5]
    lost = tests["half"].a.isnan()
    assert torch.equal(lost.all(-1), lost.any(-1))
    assert 0.4 < lost.float().mean() < 0.6
    assert torch.equal(tests["half"].a[~lost], tests["clean"].a[~lost])


def test_the_seeds_test_on_different_flights_that_they_did_not_train_on(tmp_path):
    for number in range(12):
        (tmp_path / f"flight{number}.csv").touch()
    splits = [learned_tasks.flight_split(tmp_path, seed) for seed in benchmark_learned.SEEDS]
    for split in splits:
        assert len({*split["train"], *split["val"], *split["test"]}) == sum(map(len, split.values())) == 12
    tested = [flight for split in splits for flight in split["test"]]
    assert len(set(tested)) == len(tested)


@pytest.mark.slow
def test_a_quick_benchmark_is_kept_until_its_settings_change(tmp_path, monkeypatch, capsys):
    def run(*arguments):
        words = ["--quick", "--tasks", "growth", "flights", "--output", str(tmp_path), *arguments]
        monkeypatch.setattr(sys, "argv", ["benchmark_learned.py", *words])
        benchmark_learned.main()
        return capsys.readouterr()

    threads = torch.get_num_threads()
    first = run("--rows", "default", "known")
    assert "Skipped the flights" in first.err
    assert first.err.count("to test") == 2
    for text in ("| default | 0 |", "| known | 0 |", "| xhat = x | 0 |", "10x as long", "- growth, clean:"):
        assert text in first.out
    second = run("--rows", "default", "known")
    assert "to test" not in second.err
    assert second.out == first.out
    monkeypatch.setitem(benchmark_learned.ROWS, "default", "optimizer.lr=0.123")
    assert "| default † | 0 |" in run("--report").out
    torch.set_num_threads(threads)
