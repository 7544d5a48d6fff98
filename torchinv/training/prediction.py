"""Streams a log through a filter, and writes an estimate for each row."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator

from torchinv.core.errors import DivergenceError, InputError, require_count
from torchinv.core.filter import Filter
from torchinv.core.piecewise import Piecewise
from torchinv.data.columns import Columns
from torchinv.data.precision import ADVICE, rounding_problem
from torchinv.data.reader import Dialect, LogReader
from torchinv.data.spool import DiskMatrix, Spool
from torchinv.data.writing import as_plain_text, numbered, write_table
from torchinv.learned.base import LearnedFilter
from torchinv.model.grouped import Grouped, representative, runs_by_label
from torchinv.model.tags import required
from torchinv.training.checkpoint import origin_of
from torchinv.training.matching import (
    is_inverse,
    known_system,
    point_out_mismatches,
    posed,
    reader_for,
    sequences,
    usual_dt,
)
from torchinv.training.outputs import require_free_file
from torchinv.training.scoring import evaluating, runs_per_chunk
from torchinv.training.unfamiliar import point_out_unfamiliar

# What the filter sees at once: this many runs, or more if they are short, and a piece of each.
RUNS = 1024
MAX_STEPS = 2048
MAX_ROWS = 2**16
MAX_COVARIANCE_ENTRIES = 2**22


class Written(NamedTuple):
    rows: int
    runs: int


@torch.no_grad()
def predict(
    filter: Filter,
    path: str | Path,
    output: str | Path,
    columns: Columns | None = None,
    *,
    encoding: str | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    lag: int | Mapping[str, int] | None = None,
    skip: int | None = None,
    centre: bool | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    seed: int = 0,
    chunk_runs: int | None = None,
    widen: bool = True,
    overwrite: bool = False,
) -> Written:
    """Write run, k, mean0.., std0.. for each row of the log at `path`, which need not fit in memory.

    An inverse filter reads x and a, and a forward filter y. Returns the numbers of rows and of runs.
    There is a warning if the log lies far outside a learned filter's training data. A `Grouped` takes each run's
    group from the log's column of that name.

    Args:
        output: A CSV or TSV file.
        columns, encoding, time_unit, date_format: As for `read_logs`.
        lag, skip, centre, where: The same, but None takes those of the command that trained or fitted the filter.
            Rows that they leave out are not written. An inverse filter's estimates get the mean of x back.
        chunk_runs: How many runs to filter at once.
        widen: Run a float64 copy of a known model, if float32 would blur the log. Otherwise that is a warning.
    """
    dialect, seed = Dialect(encoding, time_unit, date_format), require_count("seed", seed, minimum=0)
    given: dict[str, Any] = {"lag": lag, "skip": skip, "centre": centre, "where": where}
    shaping = replace(origin_of(filter).shaping, **{name: value for name, value in given.items() if value is not None})
    reader = reader_for(filter, Path(path), columns or Columns(), dialect, shaping, labels=False)
    output = require_free_file(Path(output), overwrite, reader.files)
    with TemporaryFile() as in_order, TemporaryFile() as by_run, TemporaryFile() as results, evaluating(filter):
        log, module = Spool(reader, in_order, by_run), filter
        if module.zeros().dtype == torch.float32 and (problem := rounding_problem(log.sample(), known_system(module))):
            module = _in_float64(module, log, problem, widen)
        estimates = DiskMatrix(results, 2 * module.space.dim, str(module.zeros().dtype).removeprefix("torch."))
        point_out_mismatches(module, reader.path, log.has_observations, log.gaps)
        point_out_unfamiliar(module, log, reader.run_ids, reader.columns, str(reader.path))
        generator, run_ids = torch.Generator().manual_seed(seed), reader.run_ids
        diverged: dict[int, int] = {}
        for member, runs in _members(module, reader):
            diverged |= _estimate(member, log, runs, estimates, generator, chunk_runs)
        write_table(output, _output_rows(log, estimates, list(map(as_plain_text, reader.log_ids))))
        written = log.rows if reader.plan.is_idle else sum(len(positions) for _, positions in log.blocks())
    _explain_shaping(module, reader, log.rows - written)
    if diverged:
        raise DivergenceError(
            f"The filter diverged in {len(diverged)} of {len(run_ids)} runs, first in run '{run_ids[min(diverged)]}' "
            f"at its row {diverged[min(diverged)]}. {output} has nan there. Other runs are complete."
        )
    return Written(written, len(run_ids))


def _members(module: Filter, reader: LogReader) -> list[tuple[Filter, np.ndarray]]:
    """Each filter, with the numbers of its runs."""
    if not isinstance(module, Grouped):
        return [(module, np.arange(len(reader.run_ids)))]
    groups = required(reader.tags, module.by, f"The filter has numbers for each {module.by}. The runs of {reader.path}")
    return [(module.of(value), np.array(runs)) for value, runs in runs_by_label(groups).items()]


def _explain_shaping(module: Filter, reader: LogReader, dropped: int) -> None:
    plan = reader.plan
    ends = {"skip drops the first": plan.skip, "lag leaves no partner for": plan.ahead + plan.behind}
    why = " and ".join(f"{what} {rows:,}" for what, rows in ends.items() if rows)
    counts = {"that where does not choose": reader.not_chosen, f"because in each run {why}": dropped}
    if reasons := [f"{count:,} rows {reason}" for reason, count in counts.items() if count]:
        print(f"Left out {', and '.join(reasons)}.")
    if not is_inverse(module) and any(plan.centred):
        message = "The estimates are of the centred runs, since a log of measurements does not show the mean of x."
        warnings.warn(message, stacklevel=1)


def _in_float64(module: Filter, log: Spool, problem: str, is_allowed: bool) -> Filter:
    """A copy of the filter in float64. Where that is not wanted or not enough, the filter itself, with a warning."""
    if isinstance(representative(module), LearnedFilter):
        advice = "The filter was trained in float32. Train it with dtype=float64, or subtract an origin from all logs."
    elif not is_allowed:
        advice = ADVICE
    else:
        try:
            wide = deepcopy(module).double()
            first = posed(wide, log.piece(np.arange(1), 0, 1, usual_dt(module))[0])
            representative(wide)(*sequences(wide, first), **first.context, generator=torch.Generator())
        except (InputError, RuntimeError) as error:  # such as from a float32 tensor inside the user's function
            advice = f"The model needs dtype=float64, but fails in it: {error!s:.200}"
        else:
            print(f"Computing in float64, because {problem}.")
            return wide
    warnings.warn(f"{problem}. {advice}", stacklevel=1)
    return module


def _estimate(
    module: Filter, log: Spool, chosen: np.ndarray, estimates: DiskMatrix, generator: Generator, chunk_runs: int | None
) -> dict[int, int]:
    """Store the mean and std of each row of these runs. Returns the first row that is not finite, by run."""
    rows = max(1, min(MAX_ROWS, MAX_COVARIANCE_ENTRIES // module.space.dim**2))
    size = min(max(RUNS, rows // int(log.lengths.max())), rows, runs_per_chunk(module, chunk_runs))
    diverged: dict[int, int] = {}
    for runs in np.split(chosen, range(size, len(chosen), size)):
        track, start = Piecewise(module, generator), 0
        while len(runs):
            steps = int(log.lengths[runs].max()) if track.needs_whole_runs else min(rows // len(runs), MAX_STEPS)
            data, positions = log.piece(runs, start, steps, usual_dt(module))
            data = posed(module, data)
            estimate = track(*sequences(module, data), **data.context)
            estimates[positions] = torch.cat([estimate.mean, estimate.std], -1)[data.active].numpy()
            wrong = (~estimate.finite).numpy()
            for index in np.flatnonzero(wrong.any(1)):
                diverged.setdefault(int(runs[index]), start + int(wrong[index].argmax()) + 1)
            start += data.x.shape[1]
            unfinished = log.lengths[runs] > start
            runs = runs[unfinished]
            if not unfinished.all():
                track.keep(torch.from_numpy(unfinished))
    return diverged


def _output_rows(log: Spool, estimates: DiskMatrix, run_ids: list[str]) -> Iterator[dict[str, Any]]:
    for rows, positions in log.blocks():
        keys = {name: list(map(as_plain_text, cells)) for name, cells in rows.keys.items()}
        mean, std = np.split(estimates[positions], 2, -1)
        if origins := {index: means for (role, index), means in log.shaped.origins.items() if role == "x"}:
            mean, runs = mean.astype(np.float64), log.shaped.run_of(positions)
            for index, means in origins.items():
                mean[:, index] += means[runs]
        yield {"run": [run_ids[run] for run in rows.runs], **keys, **numbered("mean", mean), **numbered("std", std)}
