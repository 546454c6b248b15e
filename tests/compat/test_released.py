"""The first promise: programs written against a released commit keep working.

The manuals' examples run in the tests that take the `manual` fixture. test_released_files.py has the second.
"""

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
from synczsl.cli.configs import CONFIGS
from synczsl.compat.moved_modules import current_target
from synczsl.model.scorer import Bilinear
from synczsl.training.method import Fit
from tests.cli.commands import QUICK, code_blocks, synczsl, train

TARGETS = {"fd54a89": 24, "88e37d8": 25}
SYNC = {"fd54a89": "synczsl.training.sync.SynC", "88e37d8": "synczsl.methods.SynC"}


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
    assert len(names) > 15
    assert all(pkgutil.resolve_name(name) for name in names)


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


@pytest.mark.usefixtures("no_figures")
def test_the_released_configs_still_run(released, small, tmp_path):
    results = train(tmp_path, "--config-path", released / "configs", *small, *QUICK)
    assert results["config"]["method"]["_target_"] == SYNC[released.name]
    assert results["accuracy"] > 50


@pytest.mark.slow
def test_every_command_of_the_released_manual_composes(released):
    lines = re.findall(
        r"^(?:synczsl train|python train\.py) (?!--config-dir)(.*)", commands_in(released), re.M
    )
    assert len(lines) > 15
    for line in lines:
        words = [word for word in shlex.split(line.replace("$", ""), comments=True) if word != "-m"]
        first_of_sweeps = [word if "[" in word else word.split(",")[0] for word in words]
        assert settings.build_trainer(composed(CONFIGS, *first_of_sweeps))


def test_every_released_command_keeps_its_flags(released, capsys):
    sources = "".join(file.read_text(encoding="utf-8") for file in (released / "synczsl/cli").glob("*.py"))
    declared = set(re.findall(r'\(\s*(?:"-\w", )?"(--[\w-]+)",', sources))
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
