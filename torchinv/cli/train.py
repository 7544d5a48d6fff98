"""torchinv train"""

import logging
import warnings
from dataclasses import replace

import torch
from lightning import seed_everything

from torchinv.cli.comparison import contest, label
from torchinv.cli.outputs import output_folder, write_config
from torchinv.cli.results import print_tables, write_metrics
from torchinv.cli.settings import Settings
from torchinv.cli.sources import configured_system, logged_splits, require_fit, simulated, split_plan
from torchinv.core.errors import InputError
from torchinv.core.filter import InverseFilter
from torchinv.data.logs import read_logs
from torchinv.data.windows import Splits, splits_by_run
from torchinv.learned.base import LearnedFilter
from torchinv.systems.system import System
from torchinv.systems.trajectories import Trajectories
from torchinv.training.building import build, build_inverse, call, needs_system
from torchinv.training.checkpoint import load
from torchinv.training.data_module import RunsDataModule
from torchinv.training.fitting import build_trainer, cpu_threads
from torchinv.training.losses import Loss, error_scale
from torchinv.training.scoring import Scorer, is_labelled, run_filter
from torchinv.training.task import FilterTask, tracked


def run(settings: Settings) -> None:
    _quieten_lightning()
    if needs_system(settings["inverse"]):
        raise InputError(
            "A known-model filter has nothing to train. Score it with torchinv evaluate, or choose "
            "inverse=dpf or inverse=denkf."
        )
    folder = output_folder(settings)
    system, loss = configured_system(settings), call(Loss, settings["loss"], "loss")
    splits, whole_runs = _load(settings)
    _check_labels(loss, splits)
    settings = _completed(settings, splits.train, system)

    seed_everything(settings.seed, verbose=False)
    inverse = build_inverse(settings.config)
    if isinstance(inverse, LearnedFilter):
        inverse.fit_scaling(splits.train)
    # Whatever can be wrong with the final table should show now, and not after the training.
    scorer = Scorer(inverse.space, settings["data"])
    baselines = _baselines(settings, system, splits.test) if system and whole_runs else []
    task = FilterTask(inverse, loss, scorer, error_scale(splits.train, inverse.space), settings.config)
    data = RunsDataModule(splits, *(settings["data"][key] for key in ("window", "batch_size", "batches_per_epoch")))
    trainer = build_trainer(settings.config, folder)

    write_config(folder, settings.config)
    sizes = ", ".join(f"{len(runs)} {name}" for name, runs in splits._asdict().items())
    print(
        f"Training {type(inverse).__name__} ({sizes} runs). Watch it with: tensorboard --logdir {folder}",
        flush=True,
    )
    with cpu_threads(settings["threads"]):
        trainer.fit(task, data)
    if "val/loss" not in trainer.callback_metrics:
        raise InputError("Training ended before any validation, so nothing was saved. Check the trainer settings.")

    defenders = {label(module): module for module in (load(folder / "best.ckpt", trust=True), *baselines)}
    attacker = "logged" if settings["data"]["path"] else settings["forward"]["_target_"].rpartition(".")[2]
    contests = {attacker: contest(defenders, splits.test, scorer, settings.seed)}
    write_metrics(folder, contests)
    print_tables(contests)
    for logger in trainer.loggers:
        scores = tracked(contests[attacker].defenders[label(inverse)].scores)
        logger.log_metrics({f"test/{name}": value for name, value in scores.items()}, trainer.global_step)
        logger.finalize("success")
    print(f"Saved best.ckpt, last.ckpt and metrics.json in {folder}")


def _load(settings: Settings) -> tuple[Splits, bool]:
    """The splits, and whether they hold whole runs."""
    columns = replace(settings.columns, y=[])
    if settings["data"]["path"] is None:
        return Splits(*(simulated(settings, *split_plan(settings, name)) for name in Splits._fields)), True
    data = read_logs(settings.path("data.path"), columns)
    return logged_splits(settings, data), splits_by_run(data)


def _check_labels(loss: Loss, splits: Splits) -> None:
    if not loss.needs_labels:
        warnings.warn(
            "With the action loss alone, a learned filter predicts actions, but nothing ties its estimate to xhat.",
            stacklevel=1,
        )
    for name in ("train", "val"):
        if loss.needs_labels and not is_labelled(getattr(splits, name)):
            raise InputError(
                f"The loss needs labels, and the {name} runs have none. Name their columns in data.columns.xhat "
                "(xhat0, xhat1, ... by default), or use loss=action."
            )


def _completed(settings: Settings, data: Trajectories, system: System | None) -> Settings:
    """Add what was read off the data, so that a checkpoint can rebuild the filter without them."""
    inverse = settings["inverse"] | {
        "state_dim": data.x.shape[-1],
        "action_dim": data.a.shape[-1],
        "input_dim": 0 if data.u is None else data.u.shape[-1],
    }
    if system:
        require_fit(system, (inverse["state_dim"], inverse["action_dim"], inverse["input_dim"]), "the logs")
        for key, space in {"angles": system.space, "action_angles": system.action.space}.items():
            inverse[key] = inverse.get(key) or list(space.angles)
    path = settings["data"]["path"] and str(settings.path("data.path").resolve())
    data_config = settings["data"] | {"path": path}
    return replace(settings, config=settings.config | {"inverse": inverse, "data": data_config})


def _baselines(settings: Settings, system: System, test: Trajectories) -> list[InverseFilter]:
    baselines = []
    for spec in settings["baselines"]:
        try:
            baseline = build(spec, {"system": system}).to(settings.dtype)
            with torch.no_grad():
                run_filter(baseline, test[0], settings.seed)
            baselines.append(baseline)
        except InputError as error:
            warnings.warn(f"The table leaves out {spec['_target_']}: {error}", stacklevel=1)
    return baselines


def _quieten_lightning() -> None:
    """Drop notices that a user of this command cannot act on."""
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    for notice in (".*does not have many workers", ".*is smaller than the logging interval", ".*LeafSpec"):
        warnings.filterwarnings("ignore", notice)
