"""The Markdown tables of the learned filters' benchmark, and the list of what the default loses."""

from collections.abc import Iterable, Iterator, Sequence
from statistics import mean, stdev
from typing import Any

from benchmarks.learned_tasks import TASKS, TESTS

Results = dict[str, dict[int, dict[str, Any]]]
"""One task's records, by row and seed."""

MARGINS = {"gru": 1.05, "known": 1.0}  # the default loses if its error is more than so many times theirs
LEGEND = (
    "Each test gives the RMSE as a share of the guess's, as the mean ± sd over seeds, and in brackets the coverage of "
    "the 90% interval. Mixed units give the mean of their groups' shares. Start is the first tenth of the clean runs."
)


def report(tasks: dict[str, Results]) -> str:
    tasks = {name: rows for name, rows in tasks.items() if rows}
    if not tasks:
        return "There are no results yet."
    parts = [LEGEND, *(f"### {TASKS[name].title}\n\n{table(rows)}" for name, rows in tasks.items())]
    if any(one.get("stale") for rows in tasks.values() for seeds in rows.values() for one in seeds.values()):
        parts.append("† Measured with other settings than the present ones.")
    lost = [f"- {name}, {line}" for name, rows in tasks.items() for line in losses(rows)]
    return "\n\n".join([*parts, "### Where the default loses", "\n".join(lost) or "Nowhere, among these results."])


def table(rows: Results) -> str:
    records = [record for seeds in rows.values() for record in seeds.values()]
    tests = {test: title for test, title in (TESTS | {"start": "Start"}).items() if _scores(records, test)}
    lines = [["Filter", "Seeds", *tests.values(), "Clean RMSE", "Training, CPU s"], ["---"] * (len(tests) + 4)]
    for row, seeds in rows.items():
        own = list(seeds.values())
        seconds = [record["cpu_seconds"] for record in own if "cpu_seconds" in record]
        name = row + " †" * any(record.get("stale") for record in own)
        cells = [_cell(_scores(own, test)) for test in tests]
        time = f"{mean(seconds):.0f}" if seconds else ""
        lines.append([name, _listed(seeds), *cells, _errors(own, "rmse"), time])
    by_seed = {seed: record for seeds in rows.values() for seed, record in seeds.items()}
    lines.append(["xhat = x", _listed(by_seed), *["1"] * len(tests), _errors(by_seed.values(), "guess"), ""])
    redrawn = {title: sum(one["redrawn"] for one in _scores(by_seed.values(), test)) for test, title in TESTS.items()}
    notes = [
        f"\n\n{title}: {count} runs diverged in the simulation itself, and were drawn again."
        for title in (TESTS["clean"], TESTS["long"])
        if (count := redrawn[title])
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + "".join(notes)


def losses(rows: Results) -> Iterator[str]:
    """Two rows are compared on the seeds that both have."""
    default = rows.get("default", {})
    for test, title in TESTS.items():
        if diverged := sum(one["diverged"] for one in _scores(default.values(), test)):
            yield f"{title.lower()}: it diverged in {diverged} runs"
        for rival, margin in MARGINS.items():
            pairs = [
                [record["scores"].get(test, {}).get("share") for record in (default[seed], other)]
                for seed, other in rows.get(rival, {}).items()
                if seed in default
            ]
            if pairs := [pair for pair in pairs if None not in pair]:
                own, theirs = map(mean, zip(*pairs, strict=True))
                if own > margin * theirs:
                    yield f"{title.lower()}: {own:.3f} against {theirs:.3f} for {rival} (+{own / theirs - 1:.1%})"


def _scores(records: Iterable[dict[str, Any]], test: str) -> list[dict[str, Any]]:
    return [record["scores"][test] for record in records if test in record["scores"]]


def _cell(scores: Sequence[dict[str, Any]]) -> str:
    parts = []
    if shares := [one["share"] for one in scores if "share" in one]:
        spread = f" ± {stdev(shares):.3f}" if len(shares) > 1 else ""
        parts.append(f"{mean(shares):.3f}{spread} ({mean(one['coverage'] for one in scores if 'share' in one):.2f})")
    if diverged := sum(one["diverged"] for one in scores):
        parts.append(f"{diverged} runs diverged")
    return ", ".join(parts)


def _errors(records: Iterable[dict[str, Any]], name: str) -> str:
    errors = [one[name] for one in _scores(records, "clean") if name in one]
    groups = errors[0] if errors else ()
    return ", ".join(f"{group} {mean(one[group] for one in errors):.3g}".strip() for group in groups)


def _listed(seeds: Iterable[int]) -> str:
    return ", ".join(map(str, sorted(seeds)))
