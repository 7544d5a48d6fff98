import importlib
import pkgutil
import re
import shlex
from pathlib import Path

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

import torchinv
from helpers import cli
from torchinv.cli.usage import COMMANDS

ROOT = Path(__file__).parents[1]
EXAMPLE = ROOT / "examples" / "pendulum"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Their Python needs what their commands write, so cli/test_example.py runs both.
WALKTHROUGHS = ("README.md", "tutorial.md", "own-system.md")


def blocks(page, *languages):
    """The language and the text of each code block in one of `languages`."""
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    return [(language, text) for language, text in found if language in languages]


def commands(script):
    """The arguments of each call of torchinv in a shell block."""
    lines = script.replace("\\\n", " ").replace("python train.py", "torchinv train")
    calls = re.findall(r"^(?:\w+=\S* +)*torchinv +(\w.*)", lines, re.M)
    return [shlex.split(call, comments=True) for call in calls]


def single_runs(arguments):
    """A sweep as plain commands that between them try each of its values, so that no launcher starts."""
    plain = [argument for argument in arguments if argument not in ("-m", "--multirun")]
    if plain == arguments:
        return [plain]
    options = []
    for argument in plain:
        override = OverridesParser.create().parse_override(argument) if "=" in argument else None
        is_swept = override and override.is_sweep_override()
        key = argument.partition("=")[0]
        options.append([f"{key}={value}" for value in override.sweep_string_iterator()] if is_swept else [argument])
    return [[values[i % len(values)] for values in options] for i in range(max(map(len, options)))]


def shown_commands():
    for page in PAGES:
        calls = [call for _, script in blocks(page, "sh") for call in commands(script)]
        yield from (pytest.param(call, id=f"{page.name}-{i}") for i, call in enumerate(calls) if "--help" not in call)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") and page.name not in WALKTHROUGHS], ids=lambda p: p.name
)
@pytest.mark.usefixtures("brief_trainings")
def test_examples_run_in_order(page):
    scope = {"__name__": __name__}
    for _, example in blocks(page, "python"):
        exec(example, scope)
    assert scope["out"].finite.all()


@pytest.mark.slow
@pytest.mark.parametrize("arguments", list(shown_commands()))
def test_commands_compose(arguments, monkeypatch, capsys):
    assert arguments[0] in COMMANDS
    composed, runs = [], single_runs(arguments)
    monkeypatch.setattr(f"torchinv.cli.{arguments[0]}.run", composed.append)
    monkeypatch.chdir(EXAMPLE)  # for --config-dir conf
    for run in runs:
        cli(*run)
    assert len(composed) == len(runs)
    assert not capsys.readouterr().err  # such as the warning of a misspelt key


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.+)", linked.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings]


def test_readme_lists_every_page():
    listed = re.findall(r"^\| \[.*?\]\(docs/(.*?)\)", PAGES[0].read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(page.name for page in PAGES[1:])


def test_api_page_lists_exactly_the_public_names():
    listed = {}
    for section in (ROOT / "docs" / "api.md").read_text("utf-8").split("\n## ")[1:]:
        package = re.sub(r"^ti\b", "torchinv", section.split("`")[1])
        listed[package] = sorted(re.findall(r"\| `(\w+)` (?=\|)", section))
    subpackages = [f"torchinv.{found.name}" for found in pkgutil.iter_modules(torchinv.__path__) if found.ispkg]
    packages = [importlib.import_module(name) for name in ("torchinv", *subpackages)]
    assert listed == {package.__name__: sorted(package.__all__) for package in packages if hasattr(package, "__all__")}
