"""torchinv train"""

import logging
import warnings
from dataclasses import replace
from typing import Any

import torch
from lightning import seed_everything

from torchinv.cli.comparison import contest, label
from torchinv.cli.outputs import clear_leftovers, output_folder, write_config
from torchinv.cli.ranks import train_in_processes
from torchinv.cli.results import print_learned, print_tables, write_metrics
from torchinv.cli.resuming import adopted, earlier_checkpoint, require_same
from torchinv.cli.settings import Settings
from torchinv.cli.sources import configured_system, require_fit
from torchinv.cli.training_data import draws_measurement, symmetries, training_splits
from torchinv.core.errors import InputError
from torchinv.core.filter import Filter, InverseFilter
from torchinv.data.splits import NAMES, Log, trained_on, write_record
from torchinv.learned.base import LearnedFilter
from torchinv.model.channel import follows_a_system
from torchinv.model.learnable import learned_values
from torchinv.model.system import System
from torchinv.model.trajectories import Trajectories
from torchinv.training.building import build, build_filter, needs_system
from torchinv.training.checkpoint import Checkpoint
from torchinv.training.fitting import device_count
from torchinv.training.ranks import is_launched, is_writer
from torchinv.training.scoring import Scorer, run_filter
from torchinv.training.stages import Training
from torchinv.training.task import tracked

NEEDLESS_NOTICES = (
    "does not have many workers",
    "is smaller than the logging interval",
    "LeafSpec",
    "resuming from a checkpoint that ended",  # a step's batch follows from its number, so the loader has no state
)


def run(settings: Settings) -> None:
    _quieten_lightning()
    if earlier := earlier_checkpoint(settings):
        settings = adopted(settings, earlier.config)
    output_folder(settings, resuming=bool(earlier))
    if not is_launched() and (count := device_count(settings["trainer"])) > 1:
        train_in_processes(settings, count)
    else:
        _train(settings, earlier)


def _train(settings: Settings, earlier: Checkpoint | None) -> None:
    folder, system = settings.path("output_dir"), configured_system(settings)
    is_learned = bool(settings["inverse"]) and not needs_system(settings["inverse"])
    if not is_learned:
        _require_parameters(build_filter(_with_resampler_size(settings.config, system.state_dim if system else None)))
    splits = training_splits(settings, system, earlier)
    whole_runs = splits.whole_runs
    settings = _completed(settings, splits.train, system, is_learned)
    if earlier:
        require_same(settings, earlier.config)

    seed_everything(settings.seed, verbose=False)
    module = build_filter(settings.config)
    if isinstance(module, LearnedFilter):
        module.fit_scaling(splits.train)
    # Whatever can be wrong with the final table should show now, and not after the training.
    scorer = Scorer(module.space, settings["data"])
    baselines = _baselines(settings, system, splits.test) if system and whole_runs and settings["inverse"] else []
    training = Training(module, settings.config, splits, symmetries(settings, splits.train), folder, scorer)
    _point_out_pitfalls(settings, module, training, whole_runs)

    if not is_writer():
        training.run()
        return
    clear_leftovers(folder, replacing=settings["overwrite"] is True and not earlier)
    write_config(folder, settings.config)
    if splits.record:
        write_record(folder / "split.json", splits.record)
    sizes = ", ".join(f"{len(getattr(splits, name))} {name}" for name in NAMES)
    print(f"Training {type(module).__name__} ({sizes} runs). Watch it with: tensorboard --logdir {folder}", flush=True)
    trainer = training.run()

    name = label(module) + ("" if is_learned else ", trained")
    result = contest(
        {name: module.eval()} | {label(other): other for other in baselines}, splits.test, scorer, settings.seed
    )
    attacker = "logged" if settings["data"]["path"] else settings["forward"]["_target_"].rpartition(".")[2]
    contests = {attacker: result if settings["inverse"] else replace(result, guess=None)}
    learned = {name: value.tolist() for name, value in learned_values(module).items()}
    extra: dict[str, Any] = {"learned": learned} if learned else {}
    if splits.record:  # A log may hold a run twice.
        extra["trained_on"] = len(
            trained_on(Log(splits.test, [one.run_id for one in splits.record["test"]]), splits.record)
        )
    write_metrics(folder, contests, extra)
    print_tables(contests)
    print_learned(learned)
    for logger in trainer.loggers:
        scores = tracked(result.defenders[name].scores)
        logger.log_metrics({f"test/{name}": value for name, value in scores.items()}, trainer.global_step)
        logger.finalize("success")
    print(f"Saved best.ckpt, last.ckpt and metrics.json in {folder}")


def _require_parameters(module: Filter) -> None:
    if not list(module.parameters()):
        raise InputError(
            f"{type(module).__name__} has nothing to train. Name what it should learn, as in 'learn=[sensor_noise]', "
            "score it with torchinv evaluate, or choose inverse=dpf or inverse=denkf."
        )


def _point_out_pitfalls(settings: Settings, module: Filter, training: Training, whole_runs: bool) -> None:
    for group in ("proposal", "observation", "resampler"):
        if group in settings.typed and group not in settings["inverse"]:
            warnings.warn(f"{group}= has no effect on {type(module).__name__}.", stacklevel=1)
    if follows_a_system(module):
        if "data.window" in settings.typed and settings["data"]["window"] is not None:
            raise InputError(
                "A filter with a known model trains on whole runs. Use truncate= in place of data.window=."
            )
        if not whole_runs:
            warnings.warn(
                "The validation and test parts begin within a run, but the model starts at step 0.", stacklevel=1
            )
    elif not training.last.task.loss.needs_labels and not training.first:
        warnings.warn(
            "With the action loss alone, a learned filter predicts actions, but nothing ties its estimate to xhat.",
            stacklevel=1,
        )


def _completed(settings: Settings, data: Trajectories, system: System | None, is_learned: bool) -> Settings:
    """Add what was read off the data, so that a checkpoint can rebuild the filter without them."""
    sizes = {"state_dim": data.x.shape[-1], "action_dim": data.a.shape[-1]}
    sizes["input_dim"] = 0 if data.u is None else data.u.shape[-1]
    inverse, particle_dim = settings["inverse"], sizes["state_dim"]
    if system and inverse:
        require_fit(system, (sizes["state_dim"], sizes["action_dim"], sizes["input_dim"]), "the logs")
    if is_learned:
        inverse = inverse | sizes
        if inverse.get("measurement_dim", 0) is None:
            known = data.y.shape[-1] if data.y is not None else system.sensor.space.dim if system else 0
            inverse["measurement_dim"] = known if draws_measurement(inverse) else 0
        if system:
            spaces = {"angles": system.space, "action_angles": system.action.space}
            if inverse.get("measurement_dim"):
                spaces["measurement_angles"] = system.sensor.space
            inverse |= {key: inverse.get(key) or list(space.angles) for key, space in spaces.items()}
        particle_dim += sum(n for key in ("measurement_dim", "latent_dim") if isinstance(n := inverse.get(key), int))
    path = settings["data"]["path"] and str(settings.path("data.path").resolve())
    config = settings.config | {"inverse": inverse, "data": settings["data"] | {"path": path}}
    return replace(settings, config=_with_resampler_size(config, particle_dim))


def _with_resampler_size(config: dict[str, Any], dim: int | None) -> dict[str, Any]:
    resampler = config["inverse"].get("resampler") or {}
    if resampler.get("dim", 0) is not None:
        return config
    return config | {"inverse": config["inverse"] | {"resampler": resampler | {"dim": dim}}}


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
    logging.getLogger("lightning.fabric.utilities.distributed").setLevel(logging.WARNING)
    for notice in NEEDLESS_NOTICES:
        warnings.filterwarnings("ignore", f".*{notice}")
