import torch

import torchinv as ti
from torchinv.data.windows import Windows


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
