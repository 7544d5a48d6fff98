"""Units of time, durations, and repeated times."""

import numpy as np
import pandas as pd
import pytest

import torchinv as ti
from torchinv.data import delimited, npz, parquet

pytestmark = pytest.mark.filterwarnings("error")


def saved(folder, kind="csv", name="log", **columns):
    frame, path = pd.DataFrame({"x0": 1.0, "a0": 2.0} | columns), folder / f"{name}.{kind}"
    if kind == "npz":
        np.savez(path, **frame)
    else:
        getattr(frame, f"to_{kind}")(path, index=False)
    return path


def gaps(path, **options):
    return ti.read_logs(path, **options).dt[0, 1:].tolist()


@pytest.mark.parametrize("kind", ["csv", "parquet", "npz"])
@pytest.mark.parametrize("seconds", [0.1, 1, 60, 600, 3600])
def test_a_spreadsheets_dates_are_days(tmp_path, kind, seconds):
    path = saved(tmp_path, kind, t=45123.4 + np.arange(6) * seconds / 86400)
    with pytest.warns(UserWarning, match="is read as a spreadsheet's date.*data.time_unit"):
        assert gaps(path) == pytest.approx([seconds] * 5, abs=1e-5)
    assert gaps(path, time_unit="days") == pytest.approx([seconds] * 5, abs=1e-5)


@pytest.mark.parametrize("step", [1e-5, 0.25, 1, 30])
def test_what_may_be_days_or_seconds_is_pointed_out(tmp_path, step):
    with pytest.warns(UserWarning, match="is read as seconds, but may be a spreadsheet's date"):
        assert gaps(saved(tmp_path, t=45000 + step * np.arange(4))) == pytest.approx([step] * 3, rel=1e-5)


@pytest.mark.parametrize("step", [0.01, 0.1, 60])
def test_seconds_since_midnight_stay_seconds(tmp_path, step):
    assert gaps(saved(tmp_path, t=45000 + step * np.arange(4))) == pytest.approx([step] * 3)


def test_sparse_events_in_whole_seconds_are_days(tmp_path):
    with pytest.warns(UserWarning, match="is read as a spreadsheet's date"):
        assert gaps(saved(tmp_path, t=45000 + np.cumsum([0, 7, 9001, 70003]) / 86400)) == pytest.approx(
            [7, 9001, 70003]
        )


def test_a_folder_of_spreadsheets_warns_once(tmp_path):
    saved(tmp_path, name="a", t=45000 + np.arange(3) / 1440), saved(tmp_path, name="b", t=[45001, 45001.25, 45001.5])
    with pytest.warns(UserWarning, match="spreadsheet") as said:
        assert ti.read_logs(tmp_path).dt[:, 2].tolist() == pytest.approx([60, 21600])
    assert len(said) == 1


@pytest.mark.parametrize(("unit", "seconds"), [("minutes", 90), ("hours", 5400), ("days", 129600)])
def test_long_units(tmp_path, unit, seconds):
    assert gaps(saved(tmp_path, t=[1, 2.5]), time_unit=unit) == [seconds]


@pytest.mark.parametrize("kind", ["csv", "parquet", "npz"])
@pytest.mark.parametrize("unit", [None, "ms"])
@pytest.mark.parametrize("seconds", [[-1.5, 0, 0.25, 90000], [45000, 45001], [0, 86400]])
def test_durations_carry_their_own_unit(tmp_path, kind, unit, seconds):
    path = saved(tmp_path, kind, t=pd.to_timedelta(seconds, unit="s"))
    assert gaps(path, time_unit=unit) == np.diff(seconds).tolist()


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (["-1 day, 23:59:59", "23:59:59", "1 day, 0:00:01.5"], [86400, 2.5]),
        (["-0:00:02", "23:00:00", "25:00:00"], [82802, 7200]),
        (["PT0S", "PT1M0.5S", "P1DT0H1M1S"], [60.5, 86400.5]),
        (["500ms", "1m 2s", "63000 milliseconds", "64000000\N{MICRO SIGN}s"], [61.5, 1, 1]),
    ],
)
def test_spellings_of_durations(tmp_path, times, expected):
    assert gaps(saved(tmp_path, t=times)) == expected


@pytest.mark.parametrize("cell", ["P1M", "45:30", "3 parsecs", "7", "1s later"])
def test_a_doubtful_duration_is_refused(tmp_path, cell):
    with pytest.raises(ti.InputError, match=f"line 3, column 't': '{cell}' is not a duration"):
        gaps(saved(tmp_path, t=["0s", cell]))


def test_months_are_no_duration(tmp_path):
    np.savez(tmp_path / "log.npz", x=[1, 2], a=[1, 2], t=np.array([1, 2], "m8[M]"))
    with pytest.raises(ti.InputError, match="no fixed length"):
        ti.read_logs(tmp_path)


@pytest.mark.parametrize("kind", ["csv", "parquet", "npz"])
def test_repeats_in_interleaved_runs_across_blocks(tmp_path, monkeypatch, kind):
    for module in (delimited, npz, parquet):
        monkeypatch.setattr(module, "BLOCK_CELLS", 1)
    # At each time: a row, another, and a copy of the first.
    rows = [(run, 2 * t, x, np.nan) for t in range(9) for x in (1, 2, 1) for run in (0, 1)]
    for name in "ab":
        saved(tmp_path, kind, name, **pd.DataFrame(rows, columns=["run", "t", "x0", "a0"]))
    with pytest.warns(UserWarning, match=r"0 is repeated.*gap of zero: 36\..*counted once: 36\.") as said:
        data = ti.read_logs(tmp_path)
    assert len(said) == 1
    assert data.x[..., 0].tolist() == [[1, 2] * 9] * 4
    assert data.dt.tolist() == [[2, 0] * 9] * 4


def test_what_makes_a_copy(tmp_path):
    with pytest.warns(UserWarning, match="gap of zero: 2.$"):
        assert ti.read_logs(saved(tmp_path, t=5, k=[1, 2, 3])).dt.tolist() == [[1, 0, 0]]
    with pytest.warns(UserWarning, match="counted once: 1"):
        assert ti.read_logs(saved(tmp_path, k=[1, 2, 2, 3])).x.shape == (1, 3, 1)
    assert ti.read_logs(saved(tmp_path, x0=[1, 1, 1])).x.shape == (1, 3, 1)


def test_skipped_steps_are_not_sent_to_a_time_column(tmp_path):
    with pytest.raises(ti.InputError, match=r"Add the missing rows, with their x and an empty action\.$"):
        ti.read_logs(saved(tmp_path, k=[1, 3]))
