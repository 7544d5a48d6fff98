"""torchinv predict"""

from dataclasses import replace

import torch

from torchinv.cli.outputs import output_file
from torchinv.cli.settings import Settings, inverse_filter
from torchinv.cli.sources import read_for
from torchinv.core.errors import DivergenceError, InputError
from torchinv.data.writing import write_estimates
from torchinv.training.scoring import run_filter


@torch.no_grad()
def run(settings: Settings) -> None:
    if settings["checkpoint"] is not None and "system" in settings.typed:
        raise InputError("Give checkpoint= for a trained filter or system= for a known model, not both.")
    inverse, settings = inverse_filter(settings)
    log = read_for(inverse, settings.path("input"), replace(settings.columns, xhat=[], y=[]))
    output = output_file(settings, log.files + ([settings.path("checkpoint")] if settings["checkpoint"] else []))
    estimate = run_filter(inverse, log.data.to(settings.dtype), settings.seed)
    write_estimates(output, log, estimate.mean, estimate.std)
    diverged = ~estimate.finite
    if runs := diverged.any(1).nonzero().flatten().tolist():
        raise DivergenceError(
            f"The filter diverged in {len(runs)} of {len(log.data)} runs, first in run '{log.run_ids[runs[0]]}' at "
            f"its row {int(diverged[runs[0]].int().argmax()) + 1}. {output} has nan there. Other runs are complete."
        )
    print(f"Wrote {len(log.places)} rows of {len(log.data)} runs to {output}")
