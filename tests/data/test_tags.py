"""One value per run: how it follows the runs, and how it is found in a log."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader

import torchinv as ti
from torchinv.data.splits import Log
from torchinv.data.windows import Windows


def numbered(runs=10):
    """Each run's x holds its tag."""
    x = [np.full((4 + run % 3, 1), float(run)) for run in range(runs)]
    return ti.Trajectories(x=x, a=x, tags={"Number": np.arange(runs, dtype=float), "name": list("abcdefghij"[:runs])})


def is_aligned(data):
    return data.tags["Number"] == tuple(data.x[:, 0, 0].tolist()) and len(data.tags["name"]) == len(data)


@pytest.mark.parametrize(
    "index", [3, -1, slice(2, 7, 2), [4, 1, 1], torch.arange(10).flip(0), torch.arange(10) > 6, np.arange(10) < 2]
)
def test_tags_follow_indexing(index):
    assert is_aligned(numbered()[index])


def test_tags_follow_conversions_batches_splits_and_windows():
    data = numbered()
    splits = Log(data, list(map(str, range(10)))).split(None, 0.2, 0.2, seed=0)
    batches = list(DataLoader(data, batch_size=4, shuffle=True))
    others = [data.to(torch.float32), pickle.loads(pickle.dumps(data)), Windows(data, 3)[[20, 0, 7, 8]]]
    assert all(map(is_aligned, [*splits[:3], *batches, *others]))
    assert repr(data.tag(" number")[:2]) == "(0, 1)"
    assert "tags=['Number', 'name']" in repr(data)


def test_there_are_none_by_default_or_for_other_runs():
    data = numbered()
    assert ti.Trajectories(x=data.x, a=data.a).tags == {}
    with pytest.raises(ti.InputError, match="no tag 'name'"):
        replace(data, x=data.x[:2], a=data.a[:2], lengths=None).tag("name")


@pytest.mark.parametrize("tags", [{"a": [1]}, {"a": "ab"}, {"a": [1, np.nan]}, {"a": [[1], [2]]}, {"a": 3}, [1, 2]])
def test_bad_tags_are_refused(tags):
    with pytest.raises(ti.InputError, match="tag"):
        ti.Trajectories(y=np.zeros((2, 3, 1)), tags=tags)


def frame():
    run, k = np.indices((3, 4)).reshape(2, -1)
    per_run = {"Width": [11.0, 13.0, 11.0], "gain": [0.5, 1, 2], "who": ["ann", "none", "bo"], "gap": [1, np.nan, 2]}
    columns = {name: np.array(values)[run] for name, values in per_run.items()}
    return pd.DataFrame({"run": run + 5, "k": k, "x0": 1.0, "a0": k * 0.5, "late": (run == 2) & (k == 3), **columns})


EXPECTED = "{'run': (5, 6, 7), 'Width': (11, 13, 11), 'gain': (0.5, 1, 2), 'who': ('ann', 'none', 'bo')}"
WRITERS = {
    "log.csv": lambda table, path: table.to_csv(path, index=False),
    "interleaved.csv": lambda table, path: table.sort_values(["k", "run"]).to_csv(path, index=False),
    "commas.csv": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=","),
    "log.parquet": lambda table, path: table.assign(nested=[[1, 2]] * len(table)).to_parquet(path),
    "log.npz": lambda table, path: np.savez(
        path, **{name: np.array(table[name].tolist()) for name in table}, other=np.eye(2), notes=np.array([{}] * 12)
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_constant_columns_become_tags(tmp_path, name):
    WRITERS[name](frame(), tmp_path / name)
    assert repr(ti.read_logs(tmp_path / name).tags) == EXPECTED


def test_a_change_in_a_later_block_counts(tmp_path, monkeypatch):
    monkeypatch.setattr("torchinv.data.delimited.BLOCK_CELLS", 1)
    table = pd.DataFrame({"x0": np.arange(40), "a0": 0, "late": np.arange(40) > 31, "code": "007", "id": 2**60 + 1})
    table.to_csv(tmp_path / "one.csv", index=False)
    assert ti.read_logs(tmp_path / "one.csv").tags == {"run": ("one",), "code": ("007",), "id": (2**60 + 1,)}


def test_other_arrays_beside_a_table_do_no_harm(tmp_path):
    table = np.zeros(5, [("x0", float), ("a0", float), ("width", int)])
    np.savez(tmp_path / "log.npz", gains=np.ones(3), image=np.ones((5, 40)), table=table)
    assert ti.read_logs(tmp_path / "log.npz").tags == {"run": ("log",), "width": (0,)}


def test_tags_of_a_batch_and_of_folders(tmp_path):
    x = np.zeros((3, 3, 1))
    np.savez(tmp_path / "batch.npz", x=x, a=x, width=[11, 13, 17], rate=60, lengths=[3, 2, 3])
    assert ti.read_logs(tmp_path / "batch.npz").tags == {"run": (0, 1, 2), "width": (11, 13, 17), "rate": (60,) * 3}
    frame().to_parquet(tmp_path / "table", partition_cols=["who"])
    tags = ti.read_logs(tmp_path / "table").tags
    assert dict(zip(tags["run"], tags["who"], strict=True)) == {5: "ann", 6: "none", 7: "bo"}


def trials_of_two_subjects(path):
    rows = [(who, trial, step) for who in ("ann", "bob") for trial in (1, 2) for step in range(12)]
    log = pd.DataFrame(rows, columns=["Subject", "Trial", "y0"])
    log.to_csv(path, index=False) if path.suffix == ".csv" else log.to_parquet(path)
    return path


@pytest.mark.parametrize("name", ["log.csv", "log.parquet"])
@pytest.mark.parametrize("run", [["subject", "trial"], "Subject+Trial"])
def test_several_columns_can_tell_the_runs_apart(tmp_path, name, run):
    data = ti.read_logs(trials_of_two_subjects(tmp_path / name), ti.Columns(run=run))
    assert data.y[..., 0].tolist() == [list(range(12))] * 4
    assert data.tag("trial") == (1, 2, 1, 2)
    assert data.tag("subject+trial") == ("ann/1", "ann/2", "bob/1", "bob/2")
    assert data.tag("trial+subject") == ("1/ann", "2/ann", "1/bob", "2/bob")
    with pytest.raises(ti.InputError, match="no column 'day'"):
        ti.read_logs(tmp_path / name, ti.Columns(run=["subject", "day"]))


def test_an_id_that_comes_back_is_pointed_out_and_so_is_the_place_where_a_tag_changes(tmp_path):
    with pytest.warns(UserWarning, match="line 26: run '1' comes back"):
        data = ti.read_logs(trials_of_two_subjects(tmp_path / "log.csv"), ti.Columns(run="trial"))
    with pytest.raises(ti.InputError, match="line 26, column 'Subject': 'bob' follows 'ann'"):
        data[:1].tag("subject")
