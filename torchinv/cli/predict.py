"""torchinv predict"""

from dataclasses import asdict, replace

from torchinv.cli.filters import chosen_filter, for_log
from torchinv.cli.settings import Settings
from torchinv.core.errors import InputError
from torchinv.training.outputs import require_free_file
from torchinv.training.prediction import predict


def run(settings: Settings) -> None:
    if settings["checkpoint"] is not None and "system" in settings.typed:
        raise InputError("Give checkpoint= for a trained filter or system= for a known model, not both.")
    module, settings = chosen_filter(for_log(settings, "input"))
    output = settings.path("output")
    # Whether it may be replaced is checked later, so that a wrong log is reported first.
    require_free_file(output, True, [settings.path("checkpoint")] if settings["checkpoint"] else [])
    shaping = replace(settings.shaping, where=settings.shaping.where or {})  # None would be the checkpoint's
    written = predict(
        module,
        settings.path("input"),
        output,
        settings.columns,
        **asdict(settings.dialect),
        **asdict(shaping),
        seed=settings.seed,
        chunk_runs=settings["data"]["chunk_runs"],
        widen="dtype" not in settings.typed,
        overwrite=settings["overwrite"] is True,
    )
    print(f"Wrote {written.rows} rows of {written.runs} runs to {output}")
