"""Lets pickles open that name a module by where it used to be, such as runs saved with `torch.save`."""

import importlib
import sys

from torch.serialization import add_safe_globals

from torchinv.model.trajectories import Trajectories

_MODEL = "channel complex composite continuous distributions equation grid learnable non_additive non_gaussian system"
MOVED = {
    **{f"systems.{name}": f"model.{name}" for name in (*_MODEL.split(), "simulation", "trajectories")},
    **{f"core.{name}": f"rkhs.{name}" for name in ("dictionaries", "kernel_regression", "smoothing")},
    "forward.online_em": "rkhs.online_em",
    "forward.rkhs": "rkhs.forward",
    "inverse.rkhs": "rkhs.inverse",
}


def keep_old_names() -> None:
    for old, new in MOVED.items():
        sys.modules[f"torchinv.{old}"] = importlib.import_module(f"torchinv.{new}")
    # With `weights_only`, torch looks a class up by the name in the file.
    add_safe_globals([Trajectories, (Trajectories, "torchinv.systems.trajectories.Trajectories")])
