import pytest
import torch

import torchinv as ti
from torchinv.data.windows import Windows, split


def numbered(*lengths):
    """Each row holds 100 x its run + its index."""
    x = (100.0 * torch.arange(len(lengths))[:, None] + torch.arange(max(lengths)))[..., None]
    return ti.Trajectories(x=x, a=x, dt=x[..., 0], lengths=torch.tensor(lengths))


def rows(data):
    assert torch.equal(data.dt, data.x[..., 0])
    return [run[active, 0].int().tolist() for run, active in zip(data.x, data.active, strict=True)]


def test_windows_cover_each_stretch_once_and_never_cross_runs():
    windows = Windows(numbered(5, 2, 3), 3)
    everything = windows[list(range(len(windows)))]
    assert rows(everything) == [[0, 1, 2], [1, 2, 3], [2, 3, 4], [100, 101], [200, 201, 202]]


def test_runs_are_dealt_out_whole():
    data = numbered(*range(2, 12))
    parts = [rows(part) for part in split(data, 0.2, 0.1, seed=0)]
    assert [len(part) for part in parts] == [7, 2, 1]
    assert sorted(run for part in parts for run in part) == rows(data)


def test_a_single_run_is_cut_in_time():
    assert [rows(part) for part in split(numbered(10), 0.2, 0.1, 0)] == [[list(range(7))], [[7, 8]], [[9]]]


def test_something_must_be_left_for_training():
    with pytest.raises(ti.InputError, match="Nothing is left"):
        split(numbered(5, 5, 5, 5), 0.5, 0.5, 0)
