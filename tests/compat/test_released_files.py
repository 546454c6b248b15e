"""The second promise: the models, checkpoints and results that each released commit wrote still open."""

import json
import pickle
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.numpy import load_file

from synczsl import InputError, ZeroShotClassifier
from synczsl.model.file import load_model
from synczsl.runtime.checkpoint import CheckpointFolder
from tests.backbones.test_timm import publish, saved
from tests.cli.commands import (
    FEW_CANDIDATES,
    QUICK,
    refusal,
    results_in,
    synczsl,
    train,
    write_clip_folder,
    write_folder,
)
from tests.compat import released_writer
from tests.forks import forked

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_figures")]

FIRST, SECOND, THIRD = "fd54a89", "88e37d8", "250e190"
BILEVEL = ["method=sync_plus", "phantom=bilevel", "phantom.ratio=0.3", "phantom.rounds=2", "tune.repeats=1"]
MANY_SCORES = ["dataset.path={folder}/large", "loss=struct", "tune.folds=0", "calibrate=false"]
CLIP = ["dataset.path={folder}/clip", "semantic=combined_clip", "semantic.path=text.npy", "calibrate=false"]
CLIP += ["method=exemplar", "tune.repeats=1", *FEW_CANDIDATES, "semantic.weight=0.5", "method.seen_ridge=0.3"]
# Each run stops after the first save whose key, or the name of one of whose tensors, matches the pattern.
STOPS = {
    FIRST: {
        "tuning": ("/tune/0/1", []),
        "solving": ("/train/solve", ["loss=struct"]),
        "fitted": ("/train/finished", []),
        "learning": ("/train/rounds", ["phantom=learned", "phantom.ratio=0.5", "phantom.rounds=1"]),
        "dap": ("/train/finished", ["method=dap"]),
        "drawn": ("/tune/0/1", ["classes.seen=12", "classes.unseen=4"]),
        "finished": ("never", []),
    },
    SECOND: {
        "tuning": ("/tune/0/1", []),
        "post_hoc": ("/rehearse$", ["method=exemplar", "tune.repeats=1"]),
        "active_sets": ("scores.rivals", MANY_SCORES),
        "bilevel": ("/train/rounds", BILEVEL),
        "fitted": ("/train/finished", []),
        "stacking": ("/calibrate/1$", ["generalized=true"]),
        "finished": ("never", []),
    },
    THIRD: {
        "tuning": ("/tune/0/1", []),
        "post_hoc": ("/post hoc/", ["tune.folds=0"]),
        "clip": ("/tune/0/1", CLIP),
        "solving": ("/train/solve", ["loss=struct", "semantic.standardize=true"]),
        "refit": ("/refit ", ["generalized=true", "refit=true"]),
        "finished": ("never", []),
    },
}


@pytest.fixture(scope="module")
def written_by(tree_of, tmp_path_factory):
    """A function from a release to the folder of its models and runs, and each run's overrides."""

    @cache
    def write(commit):
        folder = tmp_path_factory.mktemp("old")
        data = [*write_folder(folder / "data"), *QUICK]
        write_folder(folder / "large", classes=130, per_class=9, noise=0.2)
        write_clip_folder(folder / "clip", classes=14, unseen=4)
        header, *rows = (folder / "data" / "attributes.csv").read_text().splitlines()
        (folder / "data" / "attributes.csv").write_text("\n".join([header, *rows[7:], *rows[:7]]))
        overrides, jobs = {}, {}
        for name, (place, own) in STOPS[commit].items():
            by_key = {text.split("=")[0]: text.format(folder=folder) for text in [*data, *own]}
            overrides[name] = list(by_key.values())
            jobs[name] = place, overrides[name]
        script = Path(released_writer.__file__).read_text(encoding="utf-8")
        done = forked(script, folder, json.dumps(jobs), cwd=tree_of(commit))
        assert done.returncode == 0, done.stderr
        return folder, overrides

    return write


@pytest.mark.parametrize(("commit", "count"), [(FIRST, 20), (SECOND, 36), (THIRD, 25)])
def test_released_models_predict_as_before(written_by, commit, count):
    folder, _ = written_by(commit)
    files, features = list(folder.glob("*.safetensors")), np.load(folder / "features.npy")
    assert len(files) == count
    for file in files:
        model, outputs = ZeroShotClassifier.load(file), np.load(file.with_suffix(".npz"))
        assert len(outputs) >= (1 if commit == FIRST else 4)
        found = {"scores": model.decision_function(features)}
        if commit != FIRST:
            found = released_writer.outputs_of(model, features, file.stem)
        for name, expected in outputs.items():
            if expected.dtype.kind == "f":
                np.testing.assert_allclose(found[name], expected, rtol=1e-5, atol=1e-6, err_msg=file.stem)
            else:
                np.testing.assert_array_equal(found[name], expected, err_msg=file.stem)


@pytest.mark.parametrize("name", ["clip", "timm"])
def test_a_released_model_of_photos_predicts_as_before(written_by, tmp_path, monkeypatch, name):
    folder = written_by(THIRD)[0] / "photos"
    monkeypatch.setenv("SYNCZSL_CACHE", str(tmp_path))  # Today's encoders must run.
    model = ZeroShotClassifier.load(folder / f"{name}.safetensors")
    found = released_writer.outputs_on_photos(model, folder, name)
    for key, expected in np.load(folder / f"{name}.npz").items():
        np.testing.assert_allclose(found[key], expected, rtol=1e-4, atol=1e-4)


def test_a_released_cache_of_features_and_texts_is_hit(written_by, tmp_path, monkeypatch):
    folder = written_by(THIRD)[0] / "photos"
    cache_folder = shutil.copytree(folder / "cache", tmp_path / "cache")
    monkeypatch.setenv("SYNCZSL_CACHE", str(cache_folder))
    before = set(cache_folder.rglob("*"))
    released_writer.fitted_on_photos(folder)
    assert {cache_folder / "features", cache_folder / "texts"} <= before == set(cache_folder.rglob("*"))


def test_a_released_pickle_predicts_as_before(written_by):
    folder, _ = written_by(THIRD)
    model = pickle.loads((folder / "clip exemplar taught.pickle").read_bytes())
    scores = model.decision_function(np.load(folder / "features.npy"))
    expected = np.load(folder / "clip exemplar taught.npz")["scores"]
    np.testing.assert_allclose(scores, expected, rtol=1e-5, atol=1e-6)


def test_a_version_1_model_saves_and_exports_and_says_what_it_lacks(written_by, tmp_path):
    folder, _ = written_by(FIRST)
    features = np.load(folder / "features.npy")
    old = ZeroShotClassifier.load(folder / "exemplar.safetensors")
    old.save(tmp_path / "again")
    assert ZeroShotClassifier.load(tmp_path / "again").classes_.tolist() == old.classes_.tolist()
    for new_use in (old.predict_proba, old.adapt, lambda rows: old.partial_fit(rows, ["x"] * len(rows))):
        with pytest.raises(InputError, match="format version 1"):
            new_use(features)
    old.export(tmp_path / "old.pt2")
    assert len(torch.export.load(tmp_path / "old.pt2").module()(torch.tensor(features).float())) == 1


@pytest.mark.parametrize("name", [name for name in STOPS[FIRST] if name != "finished"])
def test_a_version_1_checkpoint_opens_with_a_note_and_ends_as_a_fresh_run_does(written_by, tmp_path, name):
    folder, overrides = written_by(FIRST)
    run = shutil.copytree(folder / name, tmp_path / "run")
    assert json.loads((run / "checkpoint" / "identity.json").read_text())["format_version"] == 1
    resumed, fresh = train(run, *overrides[name]), train(tmp_path / "fresh", *overrides[name])
    assert "from an earlier release" in (run / "train.log").read_text(encoding="utf-8")
    assert resumed["validation"] == fresh["validation"]
    assert resumed["objective"] == pytest.approx(fresh["objective"], rel=2e-3)
    if name == "fitted":
        assert resumed["training"]["iterations"] <= 1 < fresh["training"]["iterations"]
    assert not (run / "checkpoint").exists()


@pytest.mark.parametrize(
    ("commit", "name"),
    [(commit, name) for commit in (SECOND, THIRD) for name in STOPS[commit] if name != "finished"],
)
def test_a_version_2_checkpoint_resumes_without_redoing_its_work(
    written_by, tmp_path, monkeypatch, commit, name
):
    folder, overrides = written_by(commit)
    run, saves, save = shutil.copytree(folder / name, tmp_path / "run"), [], CheckpointFolder.save

    def noted_save(self, key, state):
        saves.append(key)
        save(self, key, state)

    monkeypatch.setattr(CheckpointFolder, "is_due", lambda self: True)
    monkeypatch.setattr(CheckpointFolder, "save", noted_save)
    resumed = train(run, *overrides[name])
    after_the_stop = saves.copy()
    saves.clear()
    fresh = train(tmp_path / "fresh", *overrides[name])

    before_the_stop = json.loads((folder / f"{name}.json").read_text())
    # No checkpoint holds the solve from which a graph's rounds start, so that one alone is repeated.
    after_the_stop = [key for key in after_the_stop if not key.endswith("/train/start/solve")]
    if commit == SECOND:  # It fitted the temperature in another way, so today's post-hoc fits are made.
        before_the_stop = [key for key in before_the_stop if "/rehearse" not in key]
    assert sorted(before_the_stop + after_the_stop) == sorted(saves)  # Every step was taken once.
    assert "Resuming" in (run / "train.log").read_text(encoding="utf-8")
    assert resumed | {"seconds": None} == fresh | {"seconds": None}
    found, expected = (load_file(each / "model.safetensors") for each in (run, tmp_path / "fresh"))
    np.testing.assert_equal(found, expected)
    assert not (run / "checkpoint").exists()


def test_a_released_checkpoint_of_another_run_is_refused_and_left_whole(written_by, released, tmp_path):
    folder, overrides = written_by(released.name)
    data = overrides["finished"]
    run = shutil.copytree(folder / "tuning", tmp_path / "run")
    before = (run / "checkpoint" / "identity.json").read_bytes()
    assert "seed was 0, now 1" in refusal("train", *data, "seed=1", f"hydra.run.dir={run}")
    other = write_folder(tmp_path / "other", noise=0.4)
    assert "data was" in refusal("train", *other, *QUICK, f"hydra.run.dir={run}")
    assert (run / "checkpoint" / "identity.json").read_bytes() == before


def test_a_released_result_is_reported_beside_a_new_one(written_by, released, tmp_path, capsys):
    folder, overrides = written_by(released.name)
    data = overrides["finished"]
    train(tmp_path / "new", *data)
    capsys.readouterr()
    synczsl("report", folder / "finished", tmp_path / "new", "--out", tmp_path / "report")
    table = capsys.readouterr().out
    assert f"{results_in(folder / 'finished')['accuracy']:.1f}" in table
    assert ("tune.criterion" in table) == (released.name == FIRST)  # Its default changed after that.
    assert "_target_" not in table


def stop_on_glyphs(tree, folder, features, preamble=""):
    """Leave a stopped run of the release in `tree` at `folder/run`, and return its overrides."""
    overrides = ["dataset.classes=12", "dataset.images_per_class=3", *features, *QUICK, "calibrate=false"]
    script = Path(released_writer.__file__).read_text(encoding="utf-8").partition("def write_all")[0]
    script += f"{preamble}\nwrite_runs(Path(sys.argv[1]), {{'run': ('/train/finished', {overrides})}})"
    done = forked(script, folder, cwd=tree)
    assert done.returncode == 0, done.stderr
    return overrides


def test_a_run_that_was_stopped_before_precision_existed_resumes_in_float32(tree_of, tmp_path, monkeypatch):
    module = [
        "features=module",
        "features._target_=torch.nn.AdaptiveAvgPool2d",
        "+features.args.output_size=2",
    ]
    overrides = stop_on_glyphs(tree_of(SECOND), tmp_path, module)
    monkeypatch.setattr("synczsl.features.inference.has_bfloat16", lambda: True)
    train(tmp_path / "run", *overrides)
    log = (tmp_path / "run" / "train.log").read_text(encoding="utf-8")
    assert "Resuming" in log
    assert "all 36 images came from the cache" in log


def test_a_stopped_run_keeps_the_framing_that_it_began_with(tree_of, tmp_path, monkeypatch):
    facts = {"crop_mode": "border", "input_size": (3, 64, 48), "crop_pct": 1.15}
    weights = saved("test_resnet", tmp_path)[1]["weights"]
    features = ["features=timm", "features.name=test_resnet", f"features.weights={weights}"]
    preamble = "import timm\nfor name in ('test_resnet', 'test_resnet.r160_in1k'):\n"
    preamble += f"    vars(timm.models._registry._model_pretrained_cfgs[name]).update({facts})"
    overrides = stop_on_glyphs(tree_of(SECOND), tmp_path, features, preamble)
    publish(monkeypatch, "test_resnet", **facts)
    train(tmp_path / "run", *overrides)
    assert "Resuming" in (tmp_path / "run" / "train.log").read_text(encoding="utf-8")
    backbone = load_model(tmp_path / "run", torch.device("cpu")).backbone
    assert (backbone["resize"], backbone["crop"]) == (48, 48)
