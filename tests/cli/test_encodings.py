"""Output that is redirected under a legacy code page."""

import io
import sys

import pytest

from helpers import QUICK, cli

pytestmark = pytest.mark.usefixtures("unrendered")
FOLDER = "полёт 高度 ü"


def printed(monkeypatch, encoding, *arguments):
    streams = {name: io.TextIOWrapper(io.BytesIO(), encoding) for name in ("stdout", "stderr")}
    with monkeypatch.context() as patch:
        for name, stream in streams.items():
            patch.setattr(sys, name, stream)
        patch.setattr("rich._console", None)  # which remembers its stream
        cli(*arguments)
    for stream in streams.values():
        assert stream.errors == "strict"
        stream.flush()
    return [stream.buffer.getvalue().decode(encoding) for stream in streams.values()]


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["cp1251", "cp932", "gbk", "ascii"])
def test_a_table_stays_readable(tmp_path, monkeypatch, encoding):
    command = ("evaluate", "system=linear3", "forward=kf", "inverse=ikf", "data.test_runs=4", "data.steps=3")
    out, _ = printed(monkeypatch, encoding, *command, f"output_dir={tmp_path / FOLDER}")
    assert ("Cramér" if encoding == "gbk" else "Cramer") in out
    assert ("+-" if encoding == "ascii" else "±") in out
    assert len({len(line) for line in out.splitlines() if line.startswith(" ")}) == 1


@pytest.mark.slow
def test_training_survives_its_progress_bar(tmp_path, monkeypatch):
    out, _ = printed(monkeypatch, "cp1251", "train", *QUICK, f"output_dir={tmp_path / FOLDER}")
    assert "Epoch" in out
    assert "\\u25" not in out
    assert "полёт \\u9ad8\\u5ea6 u" in out


def test_a_warning_keeps_its_accents(tmp_path, monkeypatch):
    (tmp_path / "in.csv").write_text("run,x0,a0\na,1,2\na,1,2\ncafé,1,2\n", encoding="utf-8")
    files = f"input={tmp_path / 'in.csv'}", f"output={tmp_path / FOLDER}.csv"
    assert "run 'caf\\xe9'" in printed(monkeypatch, "cp932", "predict", "system=growth", *files)[1]


@pytest.mark.parametrize("command", ["simulate", "train", "evaluate", "predict"])
def test_help(monkeypatch, command):
    assert f"torchinv {command}" in printed(monkeypatch, "ascii", command, "--help")[0]
