"""Runs a command's job in several processes, with the launcher behind torchrun.

Lightning's own launcher runs the command line again, which would repeat a whole sweep.
"""

import logging
import os
import pickle
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

from rich.console import Console

from torchinv.cli.messages import USER_ERRORS, short_warnings
from torchinv.cli.settings import Settings
from torchinv.data.writing import atomic

HOST = "127.0.0.1"


def in_processes(job: Callable[[Settings], Any], settings: Settings, count: int) -> Any:
    """What the first process returns. If any fails, all stop, and its error is raised here."""
    from torch.distributed.elastic.multiprocessing import DefaultLogsSpecs, SignalException
    from torch.distributed.elastic.multiprocessing.errors import ChildFailedError
    from torch.distributed.launcher import LaunchConfig, elastic_launch

    defaults = {"TORCH_CPP_LOG_LEVEL": "ERROR"} | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {})
    environment = defaults | dict(os.environ) | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with TemporaryDirectory() as name, patch.dict(os.environ, environment):
        folder = Path(name)  # private, so that its pickles are our own
        (folder / "job").write_bytes(pickle.dumps((job, settings)))
        meeting: dict[str, Any] = {"rdzv_backend": "c10d", "rdzv_endpoint": f"{HOST}:0", "local_addr": HOST}
        plan = LaunchConfig(1, 1, count, DefaultLogsSpecs(name), run_id=folder.name, max_restarts=0, **meeting)
        try:
            logging.disable(logging.ERROR)  # The launcher would report each failure again, at length.
            elastic_launch(plan, sys.executable)("-P", "-c", f"from {__name__} import run_rank; run_rank()", name)
        except SignalException as stop:
            raise KeyboardInterrupt from stop
        except ChildFailedError as failure:
            if (folder / "error").exists():
                raise pickle.loads((folder / "error").read_bytes()) from None
            rank, process = failure.get_first_failure()
            raise ChildProcessError(f"Rank {rank} stopped with status {process.exitcode}, so all stopped.") from None
        finally:
            logging.disable(logging.NOTSET)
            Console().show_cursor()  # which a killed progress bar leaves hidden
        return pickle.loads((folder / "result").read_bytes())


def run_rank() -> None:
    folder, is_first = Path(sys.argv[1]), os.environ["RANK"] == "0"
    job, settings = pickle.loads((folder / "job").read_bytes())
    with short_warnings():
        if not is_first:
            warnings.simplefilter("ignore")  # the first gives the same ones
        try:
            result = job(settings)
        except USER_ERRORS as error:
            with atomic(folder / "error") as temporary:
                temporary.write_bytes(pickle.dumps(error))
            sys.exit(1)
        except KeyboardInterrupt:  # The launcher is stopping all ranks, and says why.
            sys.exit(1)
        except RuntimeError:
            if (folder / "error").exists():  # This only follows from the loss of the rank that wrote it.
                sys.exit(1)
            raise
    if is_first:
        (folder / "result").write_bytes(pickle.dumps(result))
