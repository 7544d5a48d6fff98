"""Starts and watches the processes of a training on several devices.

Lightning's own launcher runs the command line again, which would repeat a whole sweep, and print each error twice.
"""

import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time
import warnings
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from rich.console import Console

from torchinv.cli.messages import USER_ERRORS, short_warnings
from torchinv.cli.settings import Settings
from torchinv.core.errors import InputError
from torchinv.data.writing import atomic

POLL_SECONDS = 0.1


def train_in_processes(settings: Settings, count: int) -> None:
    if settings["trainer"].get("num_nodes", 1) != 1:
        raise InputError("Start a training on several nodes with torchrun, or with one Slurm task for each device.")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": count, "TORCHINV_RANKS": count}
    shared |= {"NODE_RANK": 0, "PYTHONPATH": os.pathsep.join(sys.path)}
    defaults = {"TORCH_CPP_LOG_LEVEL": "ERROR"} | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {})
    with TemporaryDirectory() as name, ExitStack() as stack:
        folder, processes = Path(name), []
        stack.callback(Console().show_cursor)  # which a killed progress bar leaves hidden
        (folder / "settings").write_bytes(pickle.dumps(settings))
        for rank in range(count):
            own = {key: str(value) for key, value in (shared | {"RANK": rank, "LOCAL_RANK": rank}).items()}
            command = [sys.executable, "-P", "-c", f"from {__name__} import run_rank; run_rank()", name]
            # In a session of its own, so that Ctrl-C reaches only this process, which then stops them all.
            process = subprocess.Popen(
                command, stdin=subprocess.PIPE, env=defaults | dict(os.environ) | own, start_new_session=True
            )
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        _wait(processes, folder / "error")


def _wait(processes: list[subprocess.Popen[bytes]], error: Path) -> None:
    while any(code != 0 for code in map(subprocess.Popen.poll, processes)):
        if error.exists():
            raise pickle.loads(error.read_bytes())  # from our own process, in a private folder
        for rank, process in enumerate(processes):
            if process.returncode:
                raise ChildProcessError(f"Rank {rank} stopped with status {process.returncode}, so training stopped.")
        time.sleep(POLL_SECONDS)


def run_rank() -> None:
    from torchinv.cli.train import run

    folder = Path(sys.argv[1])
    watcher = threading.Thread(target=_end_with_parent, daemon=True)
    watcher.start()
    with short_warnings():
        if os.environ["RANK"] != "0":
            warnings.simplefilter("ignore")  # rank 0 gives the same ones
        try:
            run(pickle.loads((folder / "settings").read_bytes()))
        except USER_ERRORS as error:
            with atomic(folder / "error") as temporary:
                temporary.write_bytes(pickle.dumps(error))
            watcher.join()  # Leaving now would make the other ranks fail with errors of their own.


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # returns when the parent's end of the pipe closes
    os._exit(128 + signal.SIGTERM)
