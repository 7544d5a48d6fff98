"""torchinv evaluate"""

import warnings
from dataclasses import replace

from torchinv.cli.comparison import Contest, contest, forward_bound, inverse_bound, label
from torchinv.cli.error_figure import write_error_figure
from torchinv.cli.lineup import lineup
from torchinv.cli.outputs import output_folder, write_config
from torchinv.cli.results import print_tables, write_metrics
from torchinv.cli.settings import Settings, inverse_filter
from torchinv.cli.sources import build_attacker, read_for, require_fit, required_system, split_plan
from torchinv.core.errors import DivergenceError, InputError
from torchinv.core.filter import InverseFilter
from torchinv.data.splits import Log, Record, trained_on
from torchinv.model.simulation import simulate_attackers
from torchinv.training.checkpoint import read_checkpoint
from torchinv.training.migration import redrawn_record
from torchinv.training.scoring import Scorer


def run(settings: Settings) -> None:
    folder = output_folder(settings)
    contests, settings = compare(settings)
    write_config(folder, settings.config)
    write_metrics(folder, contests)
    print_tables(contests)
    labelled = any(result.guess for result in contests.values())
    if labelled:
        write_error_figure(folder / "errors.png", contests)
    print(f"Saved metrics.json{' and errors.png' if labelled else ''} in {folder}")
    if all(card.scores["diverged"] == len(c.data) for c in contests.values() for card in c.defenders.values()):
        raise DivergenceError("Every filter diverged in every run.")


def compare(settings: Settings) -> tuple[dict[str, Contest], Settings]:
    """A contest per attacker, and the settings once a checkpoint has had its say."""
    defenders, settings = _defenders(settings)
    first = next(iter(defenders.values()))
    if settings.flag("compile"):
        for inverse in defenders.values():
            inverse.compile()
    scorer = Scorer(first.space, settings["data"])
    if settings["data"]["path"] is None:
        return _simulated(settings, defenders, scorer), settings
    counts = set() if isinstance(settings["data"]["test_runs"], list) else {"data.test_runs"}
    if unused := {"attackers", "forward", "data.steps", *counts}.intersection(settings.typed):
        raise InputError(f"{min(unused)} is for simulated runs, and cannot be combined with logs.")
    return {"logged": contest(defenders, _logged(settings, first).data, scorer, settings.seed)}, settings


def _logged(settings: Settings, inverse: InverseFilter) -> Log:
    """The runs to score: those that are chosen, or else the test runs of the training, or all of another log."""
    log = read_for(inverse, settings)
    record = _record(settings, inverse, log)
    is_inherited = settings["checkpoint"] is not None and "data.test_runs" not in settings.typed
    if isinstance(chosen := settings["data"]["test_runs"], list) and not is_inherited:
        log = log.rows(log.whole(log.numbered(chosen)))
    elif record and "data.path" not in settings.typed and not settings.flag("held_out"):
        if fractions := {"data.val_fraction", "data.test_fraction"}.intersection(settings.typed):
            warnings.warn(f"{min(fractions)} has no effect: the training fixed its test runs.", stacklevel=1)
        log = log.rows(log.find(record["test"], "test split"))
    if settings.flag("held_out"):
        if not (unseen := log.unseen(record["train"] + record["val"]) if record else None):
            raise InputError("held_out=true leaves no run that a recorded training is known not to have seen.")
        log = log.rows(log.whole(unseen))
    if record:
        trained_on(log, record)
    return log


def _record(settings: Settings, inverse: InverseFilter, log: Log) -> Record | None:
    checkpoint = None if settings["checkpoint"] is None else read_checkpoint(settings.path("checkpoint"))
    if checkpoint is None or checkpoint.split or not checkpoint.config["data"]["path"]:
        return checkpoint and checkpoint.split
    if "data.path" not in settings.typed:
        return redrawn_record(log, checkpoint.config, checkpoint.weights)
    try:
        own = replace(settings, config=settings.config | {"data": settings["data"] | checkpoint.config["data"]})
        return redrawn_record(read_for(inverse, own), checkpoint.config, checkpoint.weights)
    except InputError as error:
        warnings.warn(f"Some of these runs may have been trained on, which cannot be checked. {error}", stacklevel=1)
        return None


def _defenders(settings: Settings) -> tuple[dict[str, InverseFilter], Settings]:
    specs, defenders = lineup(settings, "defenders", "inverse"), {}
    if settings["checkpoint"] is not None or not specs:
        inverse, settings = inverse_filter(settings)
        defenders[label(inverse)] = inverse
    for name, spec in specs.items():
        defenders[name] = inverse_filter(
            replace(settings, config=settings.config | {"inverse": spec, "checkpoint": None})
        )[0]
    return defenders, settings


def _simulated(settings: Settings, defenders: dict[str, InverseFilter], scorer: Scorer) -> dict[str, Contest]:
    system = required_system(settings)
    for name, inverse in defenders.items():
        require_fit(system, (inverse.space.dim, inverse.action_dim, inverse.input_dim), name)
    attackers = {
        name: build_attacker(settings, system, spec) for name, spec in lineup(settings, "attackers", "forward").items()
    }
    if not attackers:
        attacker = build_attacker(settings, system)
        attackers = {label(attacker): attacker}
    tracks = simulate_attackers(system, list(attackers.values()), *split_plan(settings, "test"), keep_cov=True)
    shared = forward_bound(next(iter(attackers.values())), tracks[0][0], scorer) if settings["bounds"] else {}
    contests = {}
    for name, attacker in attackers.items():
        data, cov = tracks.pop(0)
        assert data.xhat is not None
        forward = scorer.against(data.xhat, cov, data.x, None)
        bounds = shared | (inverse_bound(attacker, data, scorer) if settings["bounds"] else {})
        result = contest(defenders, data, scorer, settings.seed)
        contests[name] = replace(result, attacker=attacker, forward=forward, bounds=bounds)
    return contests
