"""Parquet as pandas, pyarrow and Spark write it."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import torchinv as ti
from torchinv.data import logs, parquet
from torchinv.data.reader import Dialect, LogReader

pytestmark = pytest.mark.filterwarnings("error")
STAMPS = pd.date_range("2024-03-31 01:00", periods=40, freq="2min", tz="Europe/Oslo")  # into summer time
FRAME = pd.DataFrame({"x0": np.arange(40.0), "a0": 1.0})
RUNS = FRAME.assign(run=np.repeat(["2", "10"], 20), t=np.tile(np.arange(20) / 2, 2))


def read(path, columns=None):
    reader = LogReader(path, columns or ti.Columns(), Dialect())
    return logs.read_whole(reader), reader.run_ids


def save(frame, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    frame.to_parquet(path)
    return path


def assert_is_whole(folder, ids=("2", "10")):
    data, run_ids = read(folder)
    assert run_ids == list(ids)
    assert data.x.flatten().tolist() == list(range(40))
    assert data.dt.tolist() == [[0.5] * 20] * 2


@pytest.mark.parametrize(
    "index",
    [
        STAMPS,
        STAMPS.rename("t"),
        STAMPS.rename("Timestamp"),
        STAMPS - STAMPS[0],
        pd.period_range("2024-01-01", periods=40, freq="2min"),
        pd.RangeIndex(0, 4800, 120, name="t"),
        pd.Index(120.0 * np.arange(40), name="t"),
        pd.MultiIndex.from_arrays([["a"] * 40, STAMPS], names=["run", None]),
    ],
    ids=lambda index: f"{type(index).__name__} {index.name}",
)
def test_an_index_gives_the_time(tmp_path, monkeypatch, index):
    monkeypatch.setattr(parquet, "BLOCK_CELLS", 1)
    path = save(FRAME.set_axis(index), tmp_path / "log.parquet")
    assert read(path)[0].dt.tolist() == [[120] * 40]
    assert read(path, ti.Columns(time=None))[0].dt is None


def test_a_range_index_gives_steps_and_runs(tmp_path):
    with pytest.raises(ti.InputError, match="row 2, column 'k': 2 follows 0"):
        read(save(FRAME.set_axis(pd.RangeIndex(0, 80, 2, name="k")), tmp_path / "log.parquet"))
    assert read(save(FRAME[:2].rename_axis("run"), tmp_path / "log.parquet"))[1] == ["0", "1"]


def test_an_index_is_never_lost_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="index '__index_level_0__' is not read.*data.columns.time"):
        read(save(FRAME.set_axis(np.arange(40) / 10), tmp_path / "log.parquet"))
    with pytest.warns(UserWarning, match="index 'time' is not read.*data.columns.time=time"):
        read(save(FRAME.rename_axis("time"), tmp_path / "log.parquet"))
    pq.write_table(pa.Table.from_pandas(FRAME.rename_axis("t"))[:5], tmp_path / "log.parquet")
    with pytest.raises(ti.InputError, match="lost its pandas index 't'"):
        read(tmp_path)
    assert read(save(FRAME.iloc[[0, 1, 5]], tmp_path / "log.parquet"))[0].dt is None


@pytest.mark.parametrize(
    "column",
    [
        *(pd.array([1, None, 0], dtype=kind) for kind in ("boolean", "Int8", "UInt64", "Float32", "int64[pyarrow]")),
        pd.array([True, None, False], dtype="bool[pyarrow]"),
        pd.Categorical([True, None, False]),
        pd.Categorical([1.0, None, 0.0]),
        [Decimal("1.000000000"), None, Decimal("0.000000000")],
        pd.array(["1", None, "0"], dtype="string"),
    ],
    ids=lambda column: str(getattr(column, "dtype", "decimal")),
)
@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_types_with_nulls(tmp_path, column, kind):
    getattr(pd.DataFrame({"x0": 1, "a0": column, "xhat0": None}), f"to_{kind}")(tmp_path / f"log.{kind}")
    data = ti.read_logs(tmp_path)
    assert data.a.flatten().nan_to_num(-1).tolist() == [1, -1, 0]
    assert data.xhat.isnan().all()


def test_a_missing_time_with_a_zone_is_named(tmp_path):
    with pytest.raises(ti.InputError, match="row 2, column 't': the value is missing"):
        read(save(FRAME.assign(t=STAMPS.where(np.arange(40) != 1)), tmp_path / "log.parquet"))


@pytest.mark.parametrize("keys", [["run"], ["site", "run"], ["run", "half"], ["half"]], ids=str)
def test_a_partitioned_folder(tmp_path, keys):
    frame = RUNS.assign(site="a b", half=RUNS.t // 5)
    for rows in (frame[frame.t % 5 >= 2], frame[frame.t % 5 < 2]) if "half" in keys[1:] else (frame,):
        rows.to_parquet(tmp_path, partition_cols=keys, index=False)  # a second write adds parts with random names
    (tmp_path / "_SUCCESS").touch(), (tmp_path / "_metadata").write_bytes(b"PAR1")
    save(RUNS, tmp_path / "_temporary" / "part-0.parquet")
    assert_is_whole(tmp_path)


def test_runs_go_on_across_parts(tmp_path):
    for part in range(14):
        save(RUNS[3 * part : 3 * part + 3], tmp_path / "table" / f"part-{part}.parquet")
    save(RUNS[:0], tmp_path / "table" / "part-14.parquet"), save(pd.DataFrame(), tmp_path / "table" / "part-15.parquet")
    assert_is_whole(tmp_path / "table")
    assert_is_whole(tmp_path)


def test_without_a_run_column_a_partition_is_a_run(tmp_path):
    for part in range(4):
        rows = RUNS[10 * part : 10 * part + 10].drop(columns="run")
        save(rows, tmp_path / f"flight={part // 2}" / f"part-{part}.parquet")
    assert_is_whole(tmp_path, ["flight=0", "flight=1"])


def test_a_run_that_starts_again_is_another(tmp_path):
    RUNS.assign(site=RUNS.run, run=1).to_parquet(tmp_path, partition_cols=["site"], basename_template="part-{i}.pq")
    with pytest.warns(UserWarning, match=r"site=10.*run '1' does not go on from .*site=2"):
        assert_is_whole(tmp_path, ["site=2/part-0.pq/1", "site=10/part-0.pq/1"])


def test_partitions_of_text(tmp_path):
    for run, rows in RUNS.groupby("run"):
        (tmp_path / f"run={run}").mkdir()
        rows.drop(columns="run").to_csv(tmp_path / f"run={run}" / "log.csv", index=False)
    assert_is_whole(tmp_path)
    RUNS.to_csv(tmp_path / "log.csv")
    with pytest.warns(UserWarning, match="folders are left out: run=10, run=2"):
        assert_is_whole(tmp_path)


@pytest.mark.parametrize(("name", "content"), [("b.csv", "x0,a0\n"), ("b.csv", ""), ("part-1.parquet", "")])
def test_an_empty_file_is_left_out_with_a_warning(tmp_path, name, content):
    (tmp_path / name).write_text(content), (tmp_path / f"z{name}").write_text(content)
    with pytest.raises(ti.InputError, match="no rows, nor has any other"):
        read(tmp_path)
    RUNS.to_csv(tmp_path / "a.csv") if name.endswith("csv") else save(RUNS, tmp_path / "part-0.parquet")
    with pytest.warns(UserWarning, match=f"no rows are left out.*{name}"):
        assert_is_whole(tmp_path)
