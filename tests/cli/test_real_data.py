"""The accuracies that the project stands by, with everything tuned by default."""

import json

import numpy as np
import pytest
import torch

from tests.cli.commands import python, results_in, synczsl, train

UNCALIBRATED = "calibrate=false"  # It changes no accuracy, and spares the validation episodes.

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_figures")]


@pytest.mark.parametrize(
    ("overrides", "figure", "least"),
    [
        ("dataset=cub loss=ovo", "accuracy", 54.5),
        pytest.param("dataset=cub loss=cs", "accuracy", 52, marks=pytest.mark.long),
        pytest.param("dataset=awa", "accuracy", 41, marks=pytest.mark.long),
        pytest.param("dataset=cub method=sync_plus", "accuracy", 66.5, marks=pytest.mark.long),
        pytest.param("dataset=cub method=eszsl", "accuracy", 56.5, marks=pytest.mark.long),
        pytest.param("dataset=awa method=exemplar", "accuracy", 44, marks=pytest.mark.long),
        ("dataset=cub method=exemplar generalized=true", "harmonic_mean", 54),
    ],
)
def test_the_tuned_run_reaches_its_figure(real_data, tmp_path, overrides, figure, least):
    results = train(tmp_path, f"data_root={real_data}", *overrides.split(), UNCALIBRATED)
    assert results[figure] >= least


def test_on_cub_exemplars_are_calibrated_and_gain_from_teaching_and_adapting(real_data, tmp_path):
    cub = [f"data_root={real_data}", "dataset=cub", "method=exemplar"]
    results = train(tmp_path, *cub, "shots=1", "transductive=true")
    assert results["accuracy"] >= 65
    assert results["calibration_error"] <= 6
    assert results["few_shot_accuracy"] >= results["few_shot"]["untaught_accuracy"] + 2
    assert results["transductive_accuracy"] >= results["accuracy"] + 7


CLIP_METRICS = ("base_accuracy", "accuracy", "harmonic_mean")


def train_on_clip(folder, data, method):
    vectors = ["semantic=clip", "semantic.path=text.npy"]
    return train(folder, data, *vectors, f"method={method}", "generalized=true", UNCALIBRATED)


@pytest.mark.parametrize(("name", "exact"), [("sun", (71.21, 75.53, 64.01)), ("dtd", (55.32, 56.88, 44.46))])
def test_plain_clip_has_its_reference_accuracies(real_data, tmp_path, name, exact):
    cosine = train_on_clip(tmp_path, real_data / "clip" / name, "cosine")["cosine"]
    assert [cosine[key] for key in CLIP_METRICS] == pytest.approx(exact, abs=0.005)


@pytest.mark.parametrize(
    ("name", "least"),
    [pytest.param("sun", (76.5, 75.03, 66.5), marks=pytest.mark.long), ("dtd", (78, 56.38, 48.5))],
)
def test_exemplars_improve_on_plain_clip(real_data, tmp_path, name, least):
    results = train_on_clip(tmp_path, real_data / "clip" / name, "exemplar")
    for key, floor in zip(CLIP_METRICS, least, strict=True):
        assert results[key] >= floor


@pytest.mark.long
def test_the_number_of_threads_does_not_sway_the_tuning(real_data, tmp_path):
    arguments = [f"data_root={real_data}", "dataset=cub", "loss=struct", UNCALIBRATED]
    done = python("train.py", *arguments, f"hydra.run.dir={tmp_path / 'two'}", threads=2)
    assert done.returncode == 0, done.stderr
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        accuracies = [
            train(tmp_path / "one", *arguments)["accuracy"],
            results_in(tmp_path / "two")["accuracy"],
        ]
    finally:
        torch.set_num_threads(threads)
    assert min(accuracies) >= 54.5
    assert abs(accuracies[0] - accuracies[1]) <= 0.3


def test_bilevel_pays_where_phantoms_are_few(real_data, tmp_path):
    cub = [f"data_root={real_data}", "dataset=cub", "method=sync_plus", "phantom.ratio=0.1", "tune.folds=0"]
    cub += ["loss.lam=1e-3", "semantic.sigma=3", "method.shrinkage=1", "method.ridge=0.3"]
    cub += ["method.power=0.7", "method.balance=0.25", "method.evenness=1", UNCALIBRATED]
    fixed, bilevel = (train(tmp_path, *cub, f"phantom={name}")["accuracy"] for name in ("fixed", "bilevel"))
    assert bilevel >= fixed + 4


@pytest.mark.long
def test_combined_sources_cross_validate_no_worse_than_either(real_data, tmp_path):
    awa = [f"data_root={real_data}", "dataset=awa", "loss.lam=2e-6", UNCALIBRATED]
    kinds = ("combined", "attributes", "word_vectors")
    combined, *alone = (train(tmp_path, *awa, f"semantic={kind}")["cross_validation"] for kind in kinds)
    assert combined >= max(alone)


@pytest.mark.parametrize("method", ["sync", "conse"])
def test_the_imagenet_protocol_runs_on_the_sample(real_data, tmp_path, method):
    sample = [f"data_root={real_data}", "dataset=imagenet", f"dataset.path={real_data}/imagenet/sample"]
    results = train(tmp_path, *sample, f"method={method}", "loss.lam=2e-4", "tune.folds=2")
    ranking = results["ranking"]["scenarios"]["all"]
    assert ranking["flat_hit"]["1"] == pytest.approx(results["accuracy"])  # Its classes are of one size.
    assert ranking["flat_hit"]["5"] > 30  # Chance is 10.


def test_predict_on_real_photos_gives_the_runs_accuracy(real_data, tmp_path):
    """On a part of the bird photos, since all of them take minutes."""
    birds, folder = real_data / "birds", tmp_path / "birds"
    unseen = (birds / "unseen.txt").read_text().split()[:5]
    header, *rows = (birds / "attributes.csv").read_text().splitlines()
    rows = [row for place, row in enumerate(rows) if place % 10 == 0 or row.split(",")[0] in unseen]
    for name in (row.split(",")[0] for row in rows):
        (folder / "images" / name).mkdir(parents=True)
        for photo in sorted((birds / "images" / name).iterdir())[:6]:
            (folder / "images" / name / photo.name).symlink_to(photo)
    (folder / "attributes.csv").write_text("\n".join([header, *rows]))
    (folder / "unseen.txt").write_text("\n".join(unseen))

    arguments = ["dataset=folder", f"dataset.path={folder}", "features=efficientnet_lite0"]
    accuracy = train(tmp_path / "first", *arguments)["accuracy"]
    assert accuracy > 40  # Chance is 20.
    assert train(tmp_path / "second", *arguments)["accuracy"] == accuracy
    assert "came from the cache" in (tmp_path / "second" / "train.log").read_text(encoding="utf-8")

    photos = [folder / "images" / name for name in unseen]
    synczsl("predict", tmp_path / "first", *photos, "--out", tmp_path / "out.json")
    best = [row["top"][0]["class"] for row in json.loads((tmp_path / "out.json").read_text())]
    assert 100 * np.mean(np.repeat(unseen, 6) == best) == pytest.approx(accuracy)
