"""torchinv evaluate"""

from dataclasses import replace

from torchinv.cli.comparison import Contest, contest, forward_bound, inverse_bound, label
from torchinv.cli.error_figure import write_error_figure
from torchinv.cli.lineup import lineup
from torchinv.cli.outputs import output_folder, write_config
from torchinv.cli.results import print_tables, write_metrics
from torchinv.cli.settings import Settings, inverse_filter
from torchinv.cli.sources import build_attacker, logged_splits, read_for, require_fit, required_system, split_plan
from torchinv.core.errors import DivergenceError, InputError
from torchinv.core.filter import InverseFilter
from torchinv.model.simulation import simulate_attackers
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
    if unused := {"attackers", "forward", "data.test_runs", "data.steps"}.intersection(settings.typed):
        raise InputError(f"{min(unused)} is for simulated runs, and cannot be combined with logs.")
    data = read_for(first, settings)
    if settings["checkpoint"] is not None and "data.path" not in settings.typed:
        data = logged_splits(settings, data).test
    return {"logged": contest(defenders, data, scorer, settings.seed)}, settings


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
