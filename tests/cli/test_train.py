import json
import subprocess
import sys
from importlib.metadata import version

import numpy as np
import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from synczsl.cli import settings
from synczsl.cli import train as command
from synczsl.inputs.class_files import read_descriptions
from synczsl.runtime import configs
from tests.cli.commands import (
    QUICK,
    REPO,
    refusal,
    results_in,
    synczsl,
    train,
    write_attributes,
    write_folder,
)
from tests.datasets.miniature import serve_cub
from tests.reporting.helpers import curve

pytestmark = pytest.mark.usefixtures("few_episodes")

GROUPS = ["dataset", "features", "semantic", "loss", "phantom", "method", "tune", "experiment", "launcher"]


@pytest.mark.parametrize("choice", [f"{group}={name}" for group in GROUPS for name in configs.choices(group)])
def test_every_config_composes_into_a_trainer_with_something_to_tune(choice):
    with initialize_config_dir(str(configs.CONFIGS), version_base="1.3"):
        config = compose("train", [choice])
    trainer = settings.build_trainer(OmegaConf.to_container(config, resolve=True))
    stages = trainer.method.stages(20, len(config.semantic.sources))
    assert choice == "method=fusion" or stages[0].axes or not trainer.method.is_trained


@pytest.mark.slow
def test_the_default_run_needs_no_data_and_leaves_its_files(tmp_path, capsys):
    results = train(tmp_path, "dataset.images_per_class=8", f"data_root={tmp_path / 'nothing'}")
    assert results["accuracy"] > 60
    assert results["gap"] <= 1e-3
    assert {"tune", "train"} <= set(results["seconds"])
    assert set(results["hyperparameters"]) == {"lam", "sigma"}
    assert {"model.safetensors", "train.log", "figures"} <= {path.name for path in tmp_path.iterdir()}
    assert list(tmp_path.glob("events.out.tfevents.*"))
    assert not (tmp_path / "checkpoint").exists()
    assert str(tmp_path) in capsys.readouterr().out


@pytest.mark.usefixtures("no_figures")
def test_a_number_fixes_a_hyperparameter_and_a_list_is_searched(small, tmp_path):
    chosen = train(tmp_path, *small, "loss.lam=0.003", "semantic.sigma=[0.001,1.5]")["hyperparameters"]
    assert chosen == {"lam": 0.003, "sigma": 1.5}
    assert "edge" in (tmp_path / "train.log").read_text(encoding="utf-8")


@pytest.mark.usefixtures("no_figures")
def test_the_summary_gives_the_standard_error_and_the_chance_levels(small, tmp_path, capsys):
    validation = train(tmp_path, *small, *QUICK)["validation"]
    shown = capsys.readouterr().out
    assert f"{validation['accuracy']:.2f} ± {validation['standard_error']:.2f} %" in shown
    assert "chance is 11.1 %" in shown  # 18 seen classes in two folds
    assert "6 unseen classes; chance is 16.7 %" in shown
    assert "near chance" not in (tmp_path / "train.log").read_text(encoding="utf-8")


@pytest.mark.parametrize("method", ["sync_plus", "exemplar"])
@pytest.mark.usefixtures("no_figures")
@pytest.mark.slow
def test_features_that_are_all_noise_are_warned_of(tmp_path, method):
    train(tmp_path, *write_folder(tmp_path / "data", noise=1000), f"method={method}", "tune.folds=3")
    assert "near chance" in (tmp_path / "train.log").read_text(encoding="utf-8")


@pytest.mark.usefixtures("no_figures")
@pytest.mark.slow
def test_a_bilevel_run_shows_what_it_learns_and_predicts_from_its_file(small, data, tmp_path, capsys):
    choices = ["method=sync_plus", "phantom=bilevel", "phantom.ratio=0.3", "semantic=combined"]
    results = train(tmp_path, *small, *QUICK, *choices, "phantom.rounds=3", "tune.repeats=1")
    assert (results["run"]["method"], results["run"]["bilevel"]) == ("sync_plus", True)
    assert results["gap_covers"] in capsys.readouterr().out
    for tag in ("outer_loss", "held_out_accuracy", "sigma", "ridge", "beta_sparsity"):
        assert [step for step, _ in curve(tmp_path, f"round/{tag}")][-3:] == [1, 2, 3]
    synczsl("predict", tmp_path, data / "features.npy", "--out", tmp_path / "out.json")
    best = np.array([row["top"][0]["class"] for row in json.loads((tmp_path / "out.json").read_text())])
    right = best == (data / "labels.txt").read_text().split()
    assert 100 * right[-60:].mean() == pytest.approx(results["accuracy"])


@pytest.mark.usefixtures("no_figures")
@pytest.mark.slow
def test_shots_and_transductive_add_figures_and_change_nothing_else(small, tmp_path):
    arguments = [*small, "method=exemplar", "tune.folds=2", "tune.repeats=1"]
    plain = train(tmp_path / "plain", *arguments)
    more = train(tmp_path / "more", *arguments, "shots=3", "transductive=even")
    assert more.keys() - plain.keys() == {"few_shot_accuracy", "few_shot", "transductive_accuracy"}
    assert more["accuracy"] == plain["accuracy"]
    assert min(more["few_shot_accuracy"], more["transductive_accuracy"]) > plain["accuracy"] - 5
    assert len({(tmp_path / run / "model.safetensors").read_bytes() for run in ("plain", "more")}) == 1


def test_the_version_is_the_installed_one(capsys):
    synczsl("--version")
    assert capsys.readouterr().out == f"synczsl {version('synczsl')}\n"


@pytest.mark.usefixtures("no_figures")
@pytest.mark.slow
def test_a_sweeper_is_given_the_cross_validation_score(small, tmp_path, monkeypatch):
    returned, job = [], command.job
    monkeypatch.setattr(command, "job", lambda config: returned.append(job(config)))
    synczsl("train", "-m", *small, *QUICK, "loss=ovo,struct", f"hydra.sweep.dir={tmp_path}")
    runs = [results_in(tmp_path / number) for number in "01"]
    assert returned == [run["cross_validation"] for run in runs] != [run["accuracy"] for run in runs]


@pytest.mark.usefixtures("no_figures")
@pytest.mark.slow
def test_unseen_rows_change_nothing_that_is_learned(tmp_path):
    arguments = [*write_folder(tmp_path / "data"), "generalized=true", "method=exemplar", "tune.folds=2"]
    arguments += ["tune.repeats=1"]
    first = train(tmp_path / "first", *arguments)
    features = np.load(tmp_path / "data" / "features.npy")
    features[-60:] = np.random.default_rng(1).normal(size=features[-60:].shape)
    np.save(tmp_path / "data" / "features.npy", features)
    second = train(tmp_path / "second", *arguments)
    assert second["accuracy"] < first["accuracy"]
    assert len({(tmp_path / run / "model.safetensors").read_bytes() for run in ("first", "second")}) == 1


def test_unseen_classes_with_no_rows_still_give_a_model_and_a_score(tmp_path):
    data = write_folder(tmp_path / "data")
    np.save(tmp_path / "data" / "features.npy", np.load(tmp_path / "data" / "features.npy")[:-60])
    labels = tmp_path / "data" / "labels.txt"
    labels.write_text("\n".join(labels.read_text().split()[:-60]))
    results = train(tmp_path / "run", *data, *QUICK, "generalized=true")
    assert results["accuracy"] is None
    assert "Training on 180 rows" in (tmp_path / "run" / "train.log").read_text(encoding="utf-8")
    assert results["cross_validation"] > 30
    assert (tmp_path / "run" / "figures" / "nearest_seen_1.jpg").exists()
    assert (tmp_path / "run" / "model.safetensors").exists()


@pytest.mark.usefixtures("no_figures")
def test_a_loss_with_only_a_forward_trains(small, tmp_path):
    assert train(tmp_path, *small, *QUICK, "loss._target_=torch.nn.CrossEntropyLoss")["gap"] <= 1e-3


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("loss.lamb=1", "Did you mean loss.lam?"),
        ("datset=cub", "Did you mean dataset?"),
        ("lam=1", "Did you mean loss.lam?"),
        ("phantom.eta=1", "a setting of phantom=bilevel or phantom=learned"),
        ("-m phantom=learned,metric phantom.rounds=1", "++phantom.rounds"),
        ("loss=strct", "Did you mean struct?"),
        ("features=resnet5000", "features=resnet5000 is not a choice"),
        ("+loss.margin=2", "margin"),
        ("loss._target_=nowhere.Loss", "nowhere"),
        ("loss.lam=0", "loss.lam must be a positive number"),
        ("loss.lam=[1e-3,-1]", "not -1"),
        ("loss.lam=[]", "loss.lam must be"),
        ("loss.lam=small", "not 'small'"),
        ("loss.lam=1,2", "-m"),
        ("loss=struct loss.squared=maybe", "loss.squared must be"),
        ("semantic.sigma=nan", "semantic.sigma must be"),
        ("semantic=combined semantic.weight=2", "from 0 to 1"),
        ("semantic.path=words.vec", "would go unused"),
        ("phantom.ratio=0", "phantom.ratio must be"),
        ("tune.criterion=luck", "tune.criterion must be"),
        ("method=sync_plus method.whiten=maybe", "method.whiten must be"),
        ("shots=1", "need method=exemplar, sync_plus or fusion"),
        ("method=exemplar shots=0", "shots must be"),
        ("method=exemplar transductive=maybe", "transductive must be"),
        ("semantic=text", "has no descriptions.csv"),
        ("launcher=slurm", "Add -m"),
        ("dataset.label_file=nowhere.txt", "nowhere.txt does not exist"),
        ("seed=-1", "seed must be"),
        ("generalized=maybe", "generalized must be"),
        ("device=tpu", "device=tpu must be"),
        ("device=cuda:99", "PyTorch sees"),
        ("tune.folds=10", "18 seen classes are too few for 10"),
        ("tune.folds=0", "give a number to loss.lam, semantic.sigma"),
        ("classes.seen=30", "at most 24"),
        ("features=file", "features.path has no value"),
        ("features=gradients", "has no images folder"),
        ("dataset.path=/nowhere", "/nowhere"),
        ("loss.lam=a(b", "cannot be read"),
        ("loss", "loss=VALUE"),
        ("loss=(", "cannot be read"),
    ],
)
def test_bad_input_gets_one_line_that_names_the_cause(small, tmp_path, overrides, words):
    flags, rest = ["-m"] * overrides.startswith("-m"), overrides.removeprefix("-m").split()
    assert words in refusal("train", *flags, *small, *rest, f"hydra.run.dir={tmp_path}")
    assert not (tmp_path / "results.json").exists()


@pytest.mark.parametrize("name", ["café (2024), v2", "2024.10", "Ann's birds"])
@pytest.mark.usefixtures("no_figures")
@pytest.mark.slow
def test_ordinary_paths_need_no_quotes_of_hydras(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_folder(tmp_path / name)
    synczsl("train", "-m", "dataset=folder", f"dataset.path={name}", *QUICK, f"hydra.run.dir=runs/{name}")
    assert results_in(tmp_path / "runs" / name / "0")["run"]["dataset"] == name


@pytest.mark.usefixtures("no_figures")
def test_a_run_deletes_no_file_that_is_not_its_own(small, tmp_path):
    theirs = [tmp_path / "events.out.tfevents.1.other", tmp_path / "checkpoint" / "epoch10.pt"]
    theirs[0].write_text("theirs")
    train(tmp_path, *small, *QUICK)
    theirs[1].parent.mkdir()
    theirs[1].write_text("theirs")
    assert "epoch10.pt" in refusal("train", *small, *QUICK, f"hydra.run.dir={tmp_path}")
    assert [file.read_text() for file in theirs] == ["theirs", "theirs"]


@pytest.mark.usefixtures("no_figures")
def test_an_attribute_that_drowns_the_others_is_named(tmp_path):
    data = write_folder(tmp_path / "data")
    table = read_descriptions(tmp_path / "data" / "attributes.csv")
    write_attributes(
        tmp_path / "data" / "attributes.csv", table.classes, table.values * [1, 1, 1000, 1, 1, 1]
    )
    train(tmp_path, *data, *QUICK)
    assert "'trait c' is on a far larger scale" in (tmp_path / "train.log").read_text(encoding="utf-8")


def test_missing_data_is_named(tmp_path):
    message = refusal("train", "dataset=awa", f"data_root={tmp_path}", f"hydra.run.dir={tmp_path / 'run'}")
    assert str(tmp_path / "awa") in message


@pytest.mark.usefixtures("no_figures")
def test_a_setting_that_the_method_ignores_is_warned_of(small, tmp_path):
    train(tmp_path, *small, *QUICK, "method=iap")
    assert "semantic.sigma is set, but has no effect" in (tmp_path / "train.log").read_text(encoding="utf-8")


def test_any_torchvision_model_is_a_choice_of_features(capsys):
    synczsl("train", "features=mobilenet_v3_small", "--cfg", "job", "--package", "features")
    assert "name: mobilenet_v3_small" in capsys.readouterr().out


@pytest.mark.parametrize(
    "arguments", [[], ["check"], ["train"], ["predict"], ["teach"], ["export"], ["report"]]
)
def test_help_does_not_wait_for_torch(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "synczsl", *arguments, "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=REPO)
    assert "synczsl" in done.stdout
    assert not [
        line for line in done.stderr.splitlines() if line.endswith(("| torch", " torch", " matplotlib"))
    ]


def cub_from(served, folder):
    overrides = [f"dataset.{key}={value}" for key, value in served.items()]
    return [
        "train",
        "dataset=cub",
        f"data_root={folder / 'root'}",
        *overrides,
        f"hydra.run.dir={folder / 'run'}",
    ]


@pytest.mark.slow
def test_bare_cub_downloads_unpacks_crops_extracts_and_trains(tmp_path, googlenet):
    with serve_cub() as served:
        synczsl(*cub_from(served, tmp_path))
    results = results_in(tmp_path / "run")
    assert results["run"]["features"] == "googlenet"
    assert results["accuracy"] >= 50  # Chance is 25.
    assert len(list((tmp_path / "root" / "cub" / "CUB_200_2011" / "images").glob("*/*.jpg"))) == 60


@pytest.mark.parametrize("fault", ["cut_off", "wrong_checksum"])
def test_a_bad_download_of_cub_is_named_and_unpacks_nothing(tmp_path, fault):
    with serve_cub(**{fault: True}) as served:
        assert "CUB_200_2011.tgz" in refusal(*cub_from(served, tmp_path))
    assert not list((tmp_path / "root").rglob("CUB_200_2011*[!k]"))
