"""examples/blob_to_csv.py, on made-up arrays."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import torchinv as ti

SCRIPT = Path(__file__).parents[2] / "examples" / "blob_to_csv.py"
TARGET, RESPONSE = np.random.default_rng(0).normal(size=(2, 3, 8))
ARRAYS = {"sigma": np.array([[11.0], [29.0], [11.0]]), "target": TARGET, "response": RESPONSE}


@pytest.fixture
def convert(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [str(SCRIPT), "data.mat", "blob.csv"])
    return lambda: runpy.run_path(str(SCRIPT), run_name="__main__")


def test_the_log_holds_the_arrays(convert):
    savemat("data.mat", ARRAYS)
    convert()
    assert Path("blob.csv").read_text().startswith("trial,blob_width,step,target,response\n1,11")
    data = ti.read_logs("blob.csv", ti.Columns(run="trial", step="step", x=["target"], a=["response"]))
    assert data.tags == {"trial": (1, 2, 3), "blob_width": (11, 29, 11)}
    np.testing.assert_array_equal(data.x[..., 0], TARGET)
    np.testing.assert_array_equal(data.a[..., 0], RESPONSE)
    with pytest.raises(SystemExit):  # It would replace the log.
        convert()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "Cannot read"),
        (b"<!DOCTYPE html>" * 20, "Cannot read"),
        ({"sigma": 1.0, "target": TARGET}, "no array response"),
        (ARRAYS | {"response": RESPONSE.T}, "must have one shape"),
        (ARRAYS | {"sigma": ["a", "b", "c"]}, "must hold numbers"),
    ],
    ids=["empty", "web page", "array", "shape", "text"],
)
def test_another_file_is_refused(convert, capsys, content, message):
    Path("data.mat").write_bytes(content) if isinstance(content, bytes) else savemat("data.mat", content)
    with pytest.raises(SystemExit):
        convert()
    assert message in capsys.readouterr().err
    assert not Path("blob.csv").exists()
