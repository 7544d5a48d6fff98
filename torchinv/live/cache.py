"""Compiles a tape with AOTInductor, and keeps the result on disk under a name that only that tape has."""

import hashlib
import logging
import os
import platform
import shutil
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor, nn

from torchinv.core.errors import InputError
from torchinv.live.tape import Tape

Runner = Callable[[list[Tensor]], list[Tensor]]

# One track is too little work to share among threads. With torch's own random kernels, a seed keeps its draws.
# The key and the track's own checks already hold each input to its size.
SETTINGS = {"cpp.threads": 1, "fallback_random": True, "size_asserts": False}
KEY = "torchinv_key"


def default_folder() -> Path:
    if folder := os.environ.get("TORCHINV_CACHE"):
        return Path(folder).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchinv"


def key_of(tape: Tape) -> str:
    versions = import_module("torchinv").__version__, torch.__version__, torch.version.git_version
    machine = platform.system(), platform.machine(), platform.libc_ver(), sorted(torch.cpu.get_capabilities().items())
    described = tape.digest(), versions, machine, torch.get_default_dtype(), SETTINGS
    return hashlib.sha256(repr(described).encode()).hexdigest()[:40]


def runner_for(tape: Tape, folder: Path, verify: Callable[[Runner], None]) -> Runner:
    """From the cache, or else compiled. Only what passes `verify` enters the cache."""
    key = key_of(tape)
    path = folder / f"{key}.pt2"
    if runner := _loaded(path, key):
        return runner
    with TemporaryDirectory(prefix="torchinv-") as scratch:
        built = _compiled(tape, Path(scratch) / path.name, key)
        runner = _load(built).run
        verify(runner)
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # Whoever can write here can run code as its user.
            with written_whole(path) as partial:
                shutil.copyfile(built, partial)
        except OSError as error:
            message = f"The compiled step could not be kept in {folder}, so it will be compiled again: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    return runner


@contextmanager
def written_whole(path: Path) -> Iterator[Path]:
    """A place to write to. It becomes `path` at once, and only if the block succeeds."""
    with TemporaryDirectory(prefix=".partial-", dir=path.parent) as folder:
        yield Path(folder) / path.name
        (Path(folder) / path.name).replace(path)


def _loaded(path: Path, key: str) -> Runner | None:
    """None if the entry is absent or damaged. The checksums come first, since damaged machine code can crash."""
    try:
        with zipfile.ZipFile(path) as package:
            if package.testzip() is not None:
                return None
        loader = _load(path)
    except Exception:  # Damage takes many forms, and has one remedy.
        return None
    return loader.run if loader.get_metadata().get(KEY) == key else None


def _load(path: Path) -> Any:
    # `aoti_load_package` takes seconds to import the compiler, and wraps each call in 20 microseconds of Python.
    return torch._C._aoti.AOTIModelPackageLoader(str(path), "model", True, 1, -1)


class _Replay(nn.Module):
    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self.replay = tape.replay

    def forward(self, *tensors: Tensor) -> list[Tensor]:
        return self.replay(tensors, {})


def _compiled(tape: Tape, path: Path, key: str) -> Path:
    from torch._inductor import aoti_compile_and_package
    from torch._inductor.cpp_builder import get_cpp_compiler

    try:
        get_cpp_compiler()
    except Exception as error:
        raise InputError("there is no C++ compiler. Install g++ or clang++, or name one in CXX") from error
    # Copies, since export would take two inputs that share their memory for one.
    examples = [torch.empty_strided(one.shape, one.stride(), dtype=one.dtype) for one in (*tape.inputs, *tape.holds)]
    with quietly():
        program = torch.export.export(_Replay(tape), tuple(examples))
        settings = SETTINGS | {"aot_inductor.metadata": {KEY: key}}
        aoti_compile_and_package(program, package_path=str(path), inductor_configs=settings)
    return path


@contextmanager
def quietly() -> Iterator[None]:
    """Without the notices that torch's exporters give of their own insides."""
    loggers = [logging.getLogger(name) for name in ("torch._inductor.ir", "torch.onnx", "onnxscript", "onnx_ir")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for category in (FutureWarning, DeprecationWarning):
            warnings.simplefilter("ignore", category)
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
