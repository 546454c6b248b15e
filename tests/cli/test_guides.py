"""The commands and code of the README and the guides, on small stand-ins for their data and networks."""

import re
import shlex
import shutil

import numpy as np
import pytest

import synczsl as package
from synczsl.cli import settings
from synczsl.runtime.configs import CONFIGS, choices
from tests.backbones.mock_hub import write_tiny_model
from tests.backbones.tiny_clip import write_tiny_clip
from tests.cli.commands import (
    FEW_CANDIDATES,
    QUICK,
    REPO,
    code_blocks,
    python,
    results_in,
    synczsl,
    write_attributes,
    write_clip_folder,
)
from tests.cli.test_clip_names import write_photos
from tests.compat.test_released import composed
from tests.datasets.miniature import cub_files

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_figures", "few_episodes")]

NAMES = ["ash", "birch", "cedar", "elm", "fir", "hazel", "larch", "oak"]
SHORT = [*QUICK, "tune.repeats=1"]


def follow(page, additions):
    """Run a page's commands. `additions` holds the overrides for a `train` that has a certain argument."""
    commands = [shlex.split(line, comments=True) for line in "".join(code_blocks(page, "bash")).splitlines()]
    for command in commands:
        if command[0] in ("python3", "pip"):  # .ci/run installs in this way.
            continue
        arguments = ["train", *command[2:]] if command[:2] == ["python", "train.py"] else command[1:]
        if arguments[0] == "train":
            arguments += [*SHORT, *(text for key in additions if key in command for text in additions[key])]
        synczsl(*arguments)


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SYNCZSL_DATA", str(tmp_path / "data"))


@pytest.fixture
def cub(tmp_path):
    files = cub_files(classes=20, per_class=5)
    for name, content in files.items():
        (tmp_path / "data/cub" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "data/cub" / name).write_bytes(content)
    colours = np.loadtxt(tmp_path / "data/cub/CUB_200_2011/attributes/class_attribute_labels_continuous.txt")
    noise = np.random.default_rng(0).normal(size=(100, 3))
    np.save(tmp_path / "data/cub/features.npy", colours.repeat(5, axis=0) + noise)


@pytest.fixture
def garden(tmp_path):
    write_photos(tmp_path / "garden/images", NAMES[:6], count=3)
    write_photos(tmp_path / "new-photos", NAMES[6:], count=1)
    write_attributes(tmp_path / "garden/attributes.csv", NAMES, np.random.default_rng(0).random((8, 4)))
    (tmp_path / "garden/classes.txt").write_text("\n".join(NAMES))


@pytest.fixture
def tiny_networks(tmp_path, monkeypatch):
    """In place of the two that `fit` downloads."""
    folders = [str(write_tiny_model(tmp_path / kind, kind)) for kind in ("siglip", "dinov2")]
    monkeypatch.setattr("synczsl.pipeline.choices.BACKBONES", "+".join(folders))


def test_the_readmes_commands_and_python_run(cub, garden, tiny_networks, tmp_path, capsys):
    follow("README.md", {"dataset=cub": ["dataset.split=0"]})
    assert len(list(tmp_path.glob("outputs/**/results.json"))) == 3
    assert '"heatmap":"' in (tmp_path / "see.html").read_text(encoding="utf-8")
    exec("".join(code_blocks("README.md", "python")), {})
    *_, predictions, reasons = capsys.readouterr().out.splitlines()
    assert len([name for name in re.findall(r"\w+", predictions) if name in NAMES]) == 2
    assert reasons.startswith("['")


def test_the_guide_leads_from_names_to_a_model_that_runs_alone(garden, tiny_networks, tmp_path):
    (tmp_path / "names").mkdir()
    shutil.copy(tmp_path / "garden/classes.txt", tmp_path / "names")
    write_photos(tmp_path / "unsorted", NAMES, count=2)
    write_photos(tmp_path / "examples", NAMES[6:], count=3)
    write_photos(tmp_path / "test-photos", NAMES, count=4)
    write_attributes(tmp_path / "more-classes.csv", ["yew"], np.ones((1, 4)))
    follow("docs/own-data.md", {})
    assert (tmp_path / "sorted.csv").exists()
    assert '"heatmap":"' in (tmp_path / "predictions.html").read_text(encoding="utf-8")

    photos = [tmp_path / "test-photos" / name / "3.png" for name in NAMES[6:]]
    assert package.ZeroShotClassifier.load("taught").predict(photos).tolist() == NAMES[6:]
    script = code_blocks("docs/export.md", "python")[0] + "assert 'synczsl' not in sys.modules"
    done = python("-c", script, "garden.onnx", *photos, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert [line.split()[-1] for line in done.stdout.splitlines()] == NAMES[6:]


def test_the_guide_to_the_paper_runs(cub, tmp_path):
    published = tmp_path / "data/xlsa17/data/CUB/res101.mat"
    synczsl("extract", "dataset=cub", "dataset.split=0", "generalized=true", "--out", published)
    follow("docs/paper.md", {})
    assert results_in(tmp_path / "first")["accuracy"] > 50
    assert "±" in (tmp_path / "splits/report/report.md").read_text(encoding="utf-8")


def test_the_map_of_the_paper_names_real_experiments():
    commands = re.findall(r"`(experiment=[^`]+)`", (REPO / "docs/paper.md").read_text(encoding="utf-8"))
    assert len(commands) > 12
    for command in commands:
        experiment, *others = (text.split(",")[0] for text in command.split())
        assert experiment.removeprefix("experiment=") in choices("experiment")
        assert not others or settings.build_trainer(composed(CONFIGS, experiment, *others))


def test_the_guide_to_clip_runs(garden, tmp_path, capsys):
    (tmp_path / "names").mkdir()
    shutil.copy(tmp_path / "garden/classes.txt", tmp_path / "names")
    (tmp_path / "other-names.txt").write_text("yew\nrowan\n")
    write_clip_folder(tmp_path / "things", classes=14, unseen=4)
    fixed = [*FEW_CANDIDATES, "method.seen_ridge=0.3"]
    additions = {"features=clip": [f"features.name={write_tiny_clip(tmp_path / 'tiny')}"]}
    additions |= {"method=exemplar": fixed, "experiment=base_to_new": ["seed=0", "method=cosine,tip_adapter"]}
    follow("docs/clip.md", additions)
    assert "rowan" in capsys.readouterr().out
    assert "weight" in results_in(tmp_path / "with-attributes")["hyperparameters"]
    assert r"tip\_adapter" in (tmp_path / "base-to-new/report/report.md").read_text(encoding="utf-8")
