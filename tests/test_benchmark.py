"""The benchmark's own checks. Its timings are never asserted."""

import json
import sys

import pytest

import benchmark
from benchmarks.measuring import difference


def test_answers_that_disagree_stop_the_benchmark():
    assert difference("peer", [3.0, 4.5], [3.0, 4.0], 0.2) == {"peer": pytest.approx(0.1)}
    for answer in ([3.0, 6.0], [3.0, float("nan")]):
        with pytest.raises(SystemExit, match="peer differs"):
            difference("peer", answer, [3.0, 4.0], 0.2)


def test_a_case_prints_tables_and_writes_json(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))  # The script sets it, and this restores it.
    monkeypatch.setattr(sys, "argv", ["benchmark.py", "rkhs", "--steps", "10", "--json", str(tmp_path / "out.json")])
    benchmark.main()
    written = json.loads((tmp_path / "out.json").read_text())
    assert "torch" in written["machine"]["versions"]
    assert [list(result["timings"]) for result in written["results"]] == [["first tenth", "last tenth"]] * 3
    assert capsys.readouterr().out.count("| last tenth |") == 3
