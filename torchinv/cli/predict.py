"""torchinv predict"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from tempfile import TemporaryFile
from typing import Any

import numpy as np
import torch

from torchinv.cli.outputs import output_file
from torchinv.cli.settings import Settings, inverse_filter
from torchinv.cli.sources import known_system, point_out_mismatches, reader_for, usual_dt
from torchinv.core.errors import DivergenceError, InputError
from torchinv.core.filter import InverseFilter
from torchinv.core.piecewise import Piecewise
from torchinv.data.precision import ADVICE, rounding_problem
from torchinv.data.spool import DiskMatrix, Spool
from torchinv.data.writing import as_plain_text, numbered, write_table
from torchinv.learned.base import LearnedFilter
from torchinv.training.scoring import runs_per_chunk

# What the filter sees at once: this many runs, or more if they are short, and a piece of each.
RUNS = 1024
MAX_STEPS = 2048
MAX_ROWS = 2**16
MAX_COVARIANCE_ENTRIES = 2**22


@torch.no_grad()
def run(settings: Settings) -> None:
    if settings["checkpoint"] is not None and "system" in settings.typed:
        raise InputError("Give checkpoint= for a trained filter or system= for a known model, not both.")
    given = settings
    inverse, settings = inverse_filter(given)
    reader = reader_for(inverse, settings, "input", replace(settings.columns, xhat=[], y=[]))
    output = output_file(settings, reader.files + ([settings.path("checkpoint")] if settings["checkpoint"] else []))
    with TemporaryFile() as in_order, TemporaryFile() as by_run, TemporaryFile() as results:
        log = Spool(reader, in_order, by_run)
        if settings.dtype == torch.float32 and (problem := rounding_problem(log.sample(), known_system(inverse))):
            inverse, settings = _in_float64(inverse, given, log, problem) or (inverse, settings)
        estimates = DiskMatrix(results, 2 * inverse.space.dim, settings["dtype"])
        point_out_mismatches(inverse, reader.path, log.has_actions, log.gaps)
        diverged, run_ids = _estimate(inverse, log, estimates, settings), reader.run_ids
        write_table(output, _output_rows(log, estimates, list(map(as_plain_text, run_ids))))
    if diverged:
        raise DivergenceError(
            f"The filter diverged in {len(diverged)} of {len(run_ids)} runs, first in run '{run_ids[min(diverged)]}' "
            f"at its row {diverged[min(diverged)]}. {output} has nan there. Other runs are complete."
        )
    print(f"Wrote {log.rows} rows of {len(run_ids)} runs to {output}")


def _in_float64(
    inverse: InverseFilter, given: Settings, log: Spool, problem: str
) -> tuple[InverseFilter, Settings] | None:
    """The filter again in float64, with its settings. Where that is not wanted or not enough, a warning instead."""
    if isinstance(inverse, LearnedFilter):
        advice = "The filter was trained in float32. Train it with dtype=float64, or subtract an origin from all logs."
    elif "dtype" in given.typed:
        advice = ADVICE
    else:
        try:
            wide = inverse_filter(
                replace(given, config=given.config | {"dtype": "float64"}, typed=[*given.typed, "dtype"])
            )
            first = log.piece(np.arange(1), 0, 1, usual_dt(inverse))[0]
            wide[0](first.x, first.a, **first.context, generator=torch.Generator())
        except (InputError, RuntimeError) as error:  # such as from a float32 tensor inside the user's function
            advice = f"The model needs dtype=float64, but fails in it: {error!s:.200}"
        else:
            print(f"Computing in float64, because {problem}.")
            return wide
    warnings.warn(f"{problem}. {advice}", stacklevel=1)
    return None


def _estimate(inverse: InverseFilter, log: Spool, estimates: DiskMatrix, settings: Settings) -> dict[int, int]:
    """Store each row's mean and std. Returns the first row that is not finite, for each run that has one."""
    generator = torch.Generator().manual_seed(settings.seed)
    rows = max(1, min(MAX_ROWS, MAX_COVARIANCE_ENTRIES // inverse.space.dim**2))
    size = min(max(RUNS, rows // int(log.lengths.max())), rows, runs_per_chunk(inverse, settings["data"]["chunk_runs"]))
    diverged: dict[int, int] = {}
    # Pieces bypass `forward`, so a filter that has changed it gets whole runs.
    whole = type(inverse).forward is not InverseFilter.forward or inverse._forward_hooks or inverse._forward_pre_hooks
    for runs in np.split(np.arange(len(log.lengths)), range(size, len(log.lengths), size)):
        track, start = None if whole else Piecewise(inverse, len(runs), generator), 0
        run_on = track or partial(inverse, generator=generator)
        while len(runs):
            steps = int(log.lengths.max()) if whole else min(rows // len(runs), MAX_STEPS)
            data, positions = log.piece(runs, start, steps, usual_dt(inverse))
            data = data.to(settings.dtype)
            estimate = run_on(data.x, data.a, **data.context)
            estimates[positions] = torch.cat([estimate.mean, estimate.std], -1)[data.active].numpy()
            wrong = (~estimate.finite).numpy()
            for index in np.flatnonzero(wrong.any(1)):
                diverged.setdefault(int(runs[index]), start + int(wrong[index].argmax()) + 1)
            start += data.x.shape[1]
            unfinished = log.lengths[runs] > start
            runs = runs[unfinished]
            if track and not unfinished.all():
                track.keep(torch.from_numpy(unfinished))
    return diverged


def _output_rows(log: Spool, estimates: DiskMatrix, run_ids: list[str]) -> Iterator[dict[str, Any]]:
    for rows, positions in log.blocks():
        keys = {name: list(map(as_plain_text, cells)) for name, cells in rows.keys.items()}
        mean, std = np.split(estimates[positions], 2, -1)
        yield {"run": [run_ids[run] for run in rows.runs], **keys, **numbered("mean", mean), **numbered("std", std)}
