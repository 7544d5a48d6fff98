"""torchinv train"""

import warnings
from dataclasses import replace
from typing import Any

import torch

from torchinv import training
from torchinv.cli.messages import saved
from torchinv.cli.parallel import in_processes
from torchinv.cli.resuming import adopted, require_same
from torchinv.cli.settings import Settings
from torchinv.cli.sources import configured_system
from torchinv.cli.training_setup import baselines, completed, open_training_log, trainer_options, training_runs
from torchinv.core.errors import InputError
from torchinv.core.filter_base import Filter
from torchinv.data.splits import NAMES, Log
from torchinv.model.channel import follows_a_system
from torchinv.training.building import build_filter, call
from torchinv.training.checkpoint import remember
from torchinv.training.losses import as_loss, require_parameters
from torchinv.training.migration import redrawn_record
from torchinv.training.outputs import BEST, LAST, METRICS, RESULT_PLOTS, checkpoint_to_resume, require_free_folder
from torchinv.training.processes import is_launched, is_writer

DATA_OPTIONS = ("window", "batch_size", "batches_per_epoch", "labelled_share", "labelled_runs", "symmetries")
HYPERPARAMETERS = ("inverse", "loss", "optimizer", "trainer", "system", "forward", "seed")


def run(settings: Settings) -> float | None:
    """Returns the monitored value, for Hydra's sweepers. All that can be is checked before Lightning is imported."""
    folder, overwrite = settings.path("output_dir"), settings["overwrite"] is True
    if earlier := checkpoint_to_resume(folder) if settings.flag("resume") else None:
        settings = adopted(settings, earlier.config, had_other_defaults=earlier.format < 3)
    if is_writer():
        require_free_folder(folder, overwrite, resuming=bool(earlier))
    if str(settings["trainer"].get("precision")) in ("64", "64-true"):
        settings = replace(settings, config=settings.config | {"dtype": "float64"})
    if not is_launched() and (count := _processes(settings["trainer"])) > 1:
        return in_processes(run, settings, count)

    system = configured_system(settings)
    reader = open_training_log(settings)
    settings = completed(settings, system, reader)
    if earlier:
        require_same(settings, earlier.config)
    module = _filter(settings)
    runs = training_runs(settings, module, system, reader)

    data = _data_module(settings, runs)
    if earlier and not earlier.split and isinstance(runs, Log):
        data.keep_split(redrawn_record(runs, earlier.config, earlier.weights))
    result = training.train(
        _task(settings, module),
        data,
        folder,
        pretraining=call(training.Pretraining, settings["pretrain"], "pretrain"),
        monitor=settings["monitor"],
        baselines=baselines(settings, system),
        threads=settings["threads"],
        resume=settings["resume"],
        overwrite=overwrite,
        hyperparameters=_hyperparameters(settings),
        **trainer_options(settings),
    )
    if is_writer():
        print(f"{saved(folder, BEST, LAST, METRICS, *RESULT_PLOTS)}\n{result}")
    return result.monitored


def _filter(settings: Settings) -> Filter:
    torch.manual_seed(settings.seed)
    module = require_parameters(build_filter(settings.config))
    remember(module, config=settings.config, builds=True)
    as_loss(settings["loss"], module)
    for group in ("proposal", "observation", "resampler"):
        if group in settings.typed and group not in (settings["inverse"] or settings["forward"]):
            warnings.warn(f"{group}= has no effect on {type(module).__name__}.", stacklevel=1)
    if follows_a_system(module) and "data.window" in settings.typed and settings["data"]["window"] is not None:
        raise InputError("A filter with a known model trains on whole runs. Use truncate= in place of data.window=.")
    return module


def _task(settings: Settings, module: Filter) -> "training.FilterTask":
    return training.FilterTask(
        module,
        **{name: settings[name] for name in ("loss", "truncate", "recompute", "calibrate", "gaps")},
        **{name: settings["optimizer"].get(name) for name in ("lr", "model_lr", "weight_decay", "muon")},
        **settings.scoring,
    )


def _data_module(settings: Settings, runs: Any) -> "training.RunsDataModule":
    data = settings["data"]
    listed = {name: data[f"{name}_runs"] for name in NAMES if isinstance(data[f"{name}_runs"], list)}
    splits = {"val": data["val_fraction"], "test": data["test_fraction"]} | listed
    options = {name: data[name] for name in DATA_OPTIONS}
    return training.RunsDataModule(runs, columns=settings.columns, seed=settings.seed, **splits, **options)


def _hyperparameters(settings: Settings) -> dict[str, Any]:
    # The dashboard shows the first five by name, which would be column names and empty settings.
    data = {key: value for key, value in settings["data"].items() if value is not None and key != "columns"}
    return {name: settings[name] for name in HYPERPARAMETERS} | {"data": data}


def _processes(trainer: dict[str, Any]) -> int:
    if trainer.get("devices", 1) == 1:
        return 1
    if trainer.get("num_nodes", 1) != 1:
        raise InputError("Start a training on several nodes with torchrun, or with one Slurm task for each device.")
    from torchinv.training.ranks import device_count  # imports Lightning

    return device_count(trainer)
