"""The first promise: programs written against a released commit keep working.

The manuals' examples run in the tests that take the `manual` fixture. test_released_files.py has the second.
"""

import ast
import inspect
import pkgutil
import re
import shlex
from contextlib import suppress
from dataclasses import replace
from functools import cache

import pytest
import torch
from hydra import compose, initialize_config_dir
from hydra.utils import get_object
from omegaconf import OmegaConf

from synczsl.cli import settings
from synczsl.cli.hydra_configs import default_config
from synczsl.compat.moved_modules import current_target
from synczsl.model.scorer import Bilinear
from synczsl.reporting.comparison import find_runs, group_runs
from synczsl.runtime.configs import CONFIGS
from synczsl.training.method import Fit
from tests.cli.commands import QUICK, code_blocks, synczsl, train
from tests.reporting.helpers import results_of, save_runs

TARGETS = {"fd54a89": 24, "88e37d8": 25, "250e190": 28}


def commands_in(tree):
    pages = ["README.md", *(page.relative_to(tree) for page in (tree / "docs").glob("*.md"))]
    return "".join(block for page in pages for block in code_blocks(page, "bash", tree)).replace("\\\n", "")


def test_every_released_target_is_the_object_that_its_successor_names(released):
    texts = [file.read_text(encoding="utf-8") for file in (released / "configs").rglob("*.yaml")]
    targets = {target for text in texts for target in re.findall(r"_target_: (synczsl\S+)", text)}
    assert len(targets) == TARGETS[released.name]
    for target in targets:
        assert get_object(target) is pkgutil.resolve_name(target) is get_object(current_target(target))
        assert callable(get_object(target))


def test_every_import_in_the_released_manual_resolves(released):
    manual = "\n".join(page.read_text(encoding="utf-8") for page in (released / "docs").glob("*.md"))
    imports = re.findall(r"^from (synczsl\S*) import (.+)$", manual, re.MULTILINE)
    names = [f"{module}:{name}" for module, listed in imports for name in listed.split(", ")]
    names += re.findall(r"`(synczsl\.(?!json)[\w.]+)", manual)  # synczsl.json is a file in an export.
    names += re.findall(r"^::: (\S+)", manual, re.MULTILINE)
    assert len(names) > 15
    assert all(pkgutil.resolve_name(name) for name in names)


def assert_takes_its_arguments(function, definition):
    """`definition` is the function's released syntax tree."""
    parameters = inspect.signature(function).parameters
    positional = [name for name, own in parameters.items() if own.kind is own.POSITIONAL_OR_KEYWORD]
    released = [argument.arg for argument in definition.args.args if argument.arg != "cls"]
    assert positional[: len(released)] == released, definition.name
    assert {argument.arg for argument in definition.args.kwonlyargs} <= parameters.keys(), definition.name


@pytest.mark.parametrize("commit", ["250e190"])  # The earlier releases have no API reference.
def test_the_released_api_reference_keeps_its_arguments_methods_and_fields(tree_of, commit):
    reference = (tree_of(commit) / "docs/api.md").read_text(encoding="utf-8")
    entries = re.findall(r"^::: (\S+)\.(\w+)\n(.*)", reference, re.MULTILINE)
    assert len(entries) == 18
    for module, name, options in entries:
        source = (tree_of(commit) / f"{module.replace('.', '/')}.py").read_text(encoding="utf-8")
        (definition,) = (node for node in ast.parse(source).body if getattr(node, "name", "") == name)
        today = pkgutil.resolve_name(f"{module}:{name}")
        if isinstance(definition, ast.FunctionDef):
            assert_takes_its_arguments(today, definition)
            continue
        for node in definition.body:
            if isinstance(node, ast.FunctionDef):
                is_public = node.name == "__init__" or not node.name.startswith("_")
                if node.name in options if "members" in options else is_public:
                    assert_takes_its_arguments(getattr(today, node.name), node)
            elif isinstance(node, ast.AnnAssign):
                field = node.target.id
                if re.search(rf"^{field}\b", ast.get_docstring(definition), re.MULTILINE):
                    assert field in {*dir(today), *today.__annotations__}, field


@cache
def composed(configs, *overrides):
    with initialize_config_dir(str(configs), version_base="1.3"):
        return OmegaConf.to_container(compose("train", list(overrides)), resolve=True)


@pytest.mark.slow
def test_every_released_choice_builds_and_keeps_its_keys(released):
    for file in (released / "configs").glob("*/*.yaml"):
        choice = f"{file.parent.name}={file.stem}"
        old, new = composed(released / "configs", choice), composed(CONFIGS, choice)
        assert settings.identity(old).keys() <= settings.identity(new).keys(), choice
        assert repr(settings.build_trainer(old).method) == repr(settings.build_trainer(new).method)


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides", ["dataset=folder dataset.path=a method=exemplar features=googlenet", "dataset=xlsa17"]
)
def test_a_released_run_is_pooled_with_the_same_run_today(released, overrides, tmp_path):
    as_it_tuned = ["tune.criterion=accuracy", "tune.repeats=2"] if released.name == "fd54a89" else []
    new = results_of(*overrides.split(), *as_it_tuned)
    old = new | {
        "config": composed(released / "configs", *overrides.split()),
        "run": new["run"] | {"seed": 1},
    }
    if as_it_tuned:
        del old["validation"]
    _, groups = group_runs(find_runs([save_runs(tmp_path, old, new)], default_config))
    assert [len(group.results) for group in groups] == [2]


@pytest.mark.usefixtures("no_figures")
def test_the_released_configs_still_run(released, small, tmp_path):
    results = train(tmp_path, "--config-path", released / "configs", *small, *QUICK)
    target = OmegaConf.load(released / "configs/method/sync.yaml")["_target_"]
    assert results["config"]["method"]["_target_"] == target
    assert results["accuracy"] > 50


@pytest.mark.slow
def test_every_command_of_the_released_manual_composes(released):
    lines = re.findall(
        r"^(?:synczsl train|python train\.py) (?!--config-dir)(.*)", commands_in(released), re.M
    )
    assert len(lines) > 15
    for line in lines:
        words = [word for word in shlex.split(line.replace("$", ""), comments=True) if word != "-m"]
        # Any other word is a folder of the user's, or a flag.
        words = [word for word in words if "=" in word]
        first_of_sweeps = [word if "[" in word else word.split(",")[0] for word in words]
        assert settings.build_trainer(composed(CONFIGS, *first_of_sweeps))


def test_every_released_command_keeps_its_flags(released, capsys):
    sources = "".join(file.read_text(encoding="utf-8") for file in (released / "synczsl/cli").glob("*.py"))
    declared = set(re.findall(r'\w\(\s*(?:"-\w", )?"(--[\w-]+)",', sources))
    lines = re.findall(r"^synczsl (?!train)(\w+) (.*)", commands_in(released), re.M)
    flags = {}
    for command in dict(lines):
        with suppress(SystemExit):
            synczsl(command, "--help")
        flags[command] = set(re.findall(r"--[\w-]+", capsys.readouterr().out))
    assert {"--out", "--top"} <= declared <= set().union(*flags.values())
    for command, arguments in lines:
        assert set(re.findall(r"--[\w-]+", arguments)) <= flags[command], command


def test_a_fit_takes_and_gives_its_metrics_under_their_released_name():
    scorer, metrics = Bilinear(matrix=torch.eye(2)), {"gap": 0.5}
    for fit in (Fit(scorer, figures=metrics), Fit(scorer, metrics), Fit(scorer, metrics=metrics)):
        assert fit.figures == fit.metrics == metrics
    assert replace(fit, metrics={"gap": 0.2}).figures == {"gap": 0.2}
    assert replace(fit, gap_covers="W").figures == metrics
