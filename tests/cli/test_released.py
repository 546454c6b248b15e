"""The two promises, held against the released commit's own code, configs and manual.

The manual's examples run in the tests that take the `manual` fixture.
"""

import json
import pkgutil
import re
import shlex
import shutil

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_dir
from hydra.utils import get_object
from omegaconf import OmegaConf

from synczsl import InputError, ZeroShotClassifier
from synczsl.cli import settings
from synczsl.cli.configs import CONFIGS
from synczsl.moved import current_target
from tests.cli.commands import QUICK, code_blocks, python, refusal, results_in, synczsl, train, write_folder

# These run in the released tree, and so import its package.
WRITE_MODELS = """
import sys, numpy as np, synczsl
from synczsl.model.file import save_model
from tests.problems import METHODS, zero_shot

assert not hasattr(synczsl, "moved")
problem = zero_shot(6, 3, kinds=("binary", "word_vectors"), generalized=True)
np.save(f"{sys.argv[1]}/features.npy", problem.features)
for name, method in METHODS.items():
    path = synczsl.model.file.Path(sys.argv[1], name + ".safetensors")
    save_model(problem.model(problem.train(method)), path)
    scores = synczsl.ZeroShotClassifier.load(path).decision_function(problem.features)
    np.save(path.with_suffix(".npy"), scores)
"""
STOP_AFTER_A_SAVE = """
import json, sys
from synczsl.cli.main import main
from synczsl.training.checkpoint_folder import CheckpointFolder

CheckpointFolder.is_due = lambda self: True
save = CheckpointFolder.save

def save_and_stop(self, key, state):
    save(self, key, state)
    if key.startswith(place):
        raise KeyboardInterrupt

CheckpointFolder.save = save_and_stop
for place, overrides in json.loads(sys.argv[1]):
    try:
        main(["train", *overrides])
    except SystemExit as stop:
        assert stop.code == 130
"""
STOPS = {
    "tuning": ("/tune/0/1", []),
    "solving": ("/train/solve", ["loss=struct"]),
    "fitted": ("/train/finished", []),
    "learning": ("/train/rounds", ["phantom=learned", "phantom.ratio=0.5", "phantom.rounds=1"]),
    "dap": ("/train/finished", ["method=dap"]),
    "drawn": ("/tune/0/1", ["classes.seen=12", "classes.unseen=4"]),
}


def test_every_released_target_is_the_object_that_its_successor_names(released):
    texts = [file.read_text(encoding="utf-8") for file in (released / "configs").rglob("*.yaml")]
    targets = {target for text in texts for target in re.findall(r"_target_: (synczsl\S+)", text)}
    assert len(targets) == 24
    for target in targets:
        assert get_object(target) is pkgutil.resolve_name(target) is get_object(current_target(target))
        assert callable(get_object(target))


def test_every_import_in_the_released_manual_resolves(released):
    manual = "\n".join(page.read_text(encoding="utf-8") for page in (released / "docs").glob("*.md"))
    imports = re.findall(r"^from (synczsl\S*) import (.+)$", manual, re.MULTILINE)
    names = [f"{module}:{name}" for module, listed in imports for name in listed.split(", ")]
    names += re.findall(r"`(synczsl\.[\w.]+)", manual)
    assert len(names) > 15
    assert all(pkgutil.resolve_name(name) for name in names)


def composed(configs, overrides):
    with initialize_config_dir(str(configs), version_base="1.3"):
        return OmegaConf.to_container(compose("train", overrides), resolve=True)


def test_every_released_choice_builds_and_keeps_its_keys(released):
    for file in (released / "configs").glob("*/*.yaml"):
        choice = [f"{file.parent.name}={file.stem}"]
        old, new = composed(released / "configs", choice), composed(CONFIGS, choice)
        assert settings.identity(old).keys() <= settings.identity(new).keys(), choice
        assert repr(settings.build_trainer(old).method) == repr(settings.build_trainer(new).method)


def test_the_released_configs_still_run(released, small, tmp_path):
    results = train(tmp_path, "--config-path", released / "configs", *small, *QUICK)
    assert results["config"]["method"]["_target_"] == "synczsl.training.sync.SynC"
    assert results["accuracy"] > 50


def test_every_command_of_the_released_manual_composes(released):
    pages = ["README.md", *(page.relative_to(released) for page in (released / "docs").glob("*.md"))]
    text = "".join(block for page in pages for block in code_blocks(page, "bash", released))
    lines = re.findall(
        r"^(?:synczsl train|python train\.py) (?!--config-dir)(.*)", text.replace("\\\n", ""), re.M
    )
    assert len(lines) > 15
    for line in lines:
        words = [word for word in shlex.split(line.replace("$", ""), comments=True) if word != "-m"]
        first_of_sweeps = [word if "[" in word else word.split(",")[0] for word in words]
        assert settings.build_trainer(composed(CONFIGS, first_of_sweeps))


def test_models_that_the_released_code_wrote_predict_as_before(released, tmp_path):
    done = python("-c", WRITE_MODELS, tmp_path, cwd=released)
    assert done.returncode == 0, done.stderr
    files, features = list(tmp_path.glob("*.safetensors")), np.load(tmp_path / "features.npy")
    assert len(files) == 20
    for file in files:
        scores = ZeroShotClassifier.load(file).decision_function(features)
        np.testing.assert_allclose(scores, np.load(file.with_suffix(".npy")), rtol=1e-5, atol=1e-6)

    old = ZeroShotClassifier.load(tmp_path / "exemplar.safetensors")
    old.save(tmp_path / "again")
    assert ZeroShotClassifier.load(tmp_path / "again").classes_.tolist() == old.classes_.tolist()
    for new_use in (old.predict_proba, old.adapt, lambda rows: old.partial_fit(rows, ["x"] * len(rows))):
        with pytest.raises(InputError, match="format version 1"):
            new_use(features)
    old.export(tmp_path / "old.pt2")
    assert len(torch.export.load(tmp_path / "old.pt2").module()(torch.tensor(features).float())) == 1


@pytest.fixture(scope="module")
def old_runs(released, tmp_path_factory):
    """Runs by the released code, one finished and the others stopped, and their common overrides."""
    folder = tmp_path_factory.mktemp("old")
    data = [*write_folder(folder / "data"), *QUICK]
    header, *rows = (folder / "data" / "attributes.csv").read_text().splitlines()
    (folder / "data" / "attributes.csv").write_text("\n".join([header, *rows[7:], *rows[:7]]))
    runs = STOPS | {"finished": ("never", [])}
    jobs = [(place, [*data, *own, f"hydra.run.dir={folder / name}"]) for name, (place, own) in runs.items()]
    done = python("-c", STOP_AFTER_A_SAVE, json.dumps(jobs), cwd=released)
    assert done.returncode == 0, done.stderr
    return folder, data


@pytest.mark.parametrize("name", STOPS)
def test_a_released_checkpoint_opens_with_a_note_and_ends_as_a_fresh_run_does(old_runs, tmp_path, name):
    (folder, data), (_, own) = old_runs, STOPS[name]
    run = shutil.copytree(folder / name, tmp_path / "run")
    assert json.loads((run / "checkpoint" / "identity.json").read_text())["format_version"] == 1
    resumed, fresh = train(run, *data, *own), train(tmp_path / "fresh", *data, *own)
    assert "from an earlier release" in (run / "train.log").read_text(encoding="utf-8")
    assert resumed["validation"] == fresh["validation"]
    assert resumed["objective"] == pytest.approx(fresh["objective"], rel=2e-3)
    if name == "fitted":
        assert resumed["training"]["iterations"] <= 1 < fresh["training"]["iterations"]
    assert not (run / "checkpoint").exists()


def test_a_released_checkpoint_of_another_run_is_refused_and_left_whole(old_runs, tmp_path):
    folder, data = old_runs
    run = shutil.copytree(folder / "tuning", tmp_path / "run")
    before = (run / "checkpoint" / "identity.json").read_bytes()
    assert "seed was 0, now 1" in refusal("train", *data, "seed=1", f"hydra.run.dir={run}")
    other = write_folder(tmp_path / "other", noise=0.4)
    assert "data was" in refusal("train", *other, *QUICK, f"hydra.run.dir={run}")
    assert (run / "checkpoint" / "identity.json").read_bytes() == before


def test_a_released_result_is_reported_beside_a_new_one(old_runs, tmp_path, capsys):
    folder, data = old_runs
    train(tmp_path / "new", *data)
    capsys.readouterr()
    synczsl("report", folder / "finished", tmp_path / "new", "--out", tmp_path / "report")
    table = capsys.readouterr().out
    assert f"{results_in(folder / 'finished')['accuracy']:.1f}" in table
    assert "tune.criterion" in table
    assert "_target_" not in table
