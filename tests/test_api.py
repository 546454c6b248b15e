"""The Python API beyond arrays: data sets, photos, pickles and scikit-learn's tools."""

import pickle
import pickletools
import subprocess
import sys

import joblib
import numpy as np
import pytest
import sklearn
import torch
from PIL import Image
from sklearn.base import clone
from sklearn.metrics import balanced_accuracy_score, get_scorer, roc_auc_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

import synczsl
from synczsl import ClasswiseKFold, InputError, ZeroShotClassifier, load_dataset
from synczsl.backbones.backbone import features_config
from synczsl.data.photos import PhotoFiles, as_images, as_photos
from tests.cli.commands import train, write_folder

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_figures", "few_episodes")]

GIVEN = {"shrinkage": 1, "ridge": 0.1, "power": 1, "balance": 0, "evenness": 0}
GLYPHS = {"classes": 40, "images_per_class": 4}


def exemplar(**settings):
    return ZeroShotClassifier("exemplar", **{"sigma": 1, "options": GIVEN, "folds": 0} | settings)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("api") / "animals"
    write_folder(folder, noise=1.2)
    return folder


@pytest.fixture(scope="module")
def data(folder):
    return load_dataset(folder)


@pytest.fixture(scope="module")
def model(data):
    return exemplar().fit(data.X_train, data.y_train, data.descriptions)


@pytest.fixture(scope="module")
def glyphs(tmp_path_factory):
    """Rendered letters, and the same as files in train/<class>/ and test/<class>/."""
    data, root = load_dataset("glyphs", **GLYPHS), tmp_path_factory.mktemp("glyphs")
    for part, X, y in (("train", data.X_train, data.y_train), ("test", data.X_test, data.y_test)):
        for number, (picture, label) in enumerate(zip(X, y, strict=True)):
            (root / part / label).mkdir(parents=True, exist_ok=True)
            picture.save(root / part / label / f"{number:03}.png")
    return data, root


def test_tab_completion_shows_the_whole_api_without_importing_torch():
    code = "import synczsl, sys; assert {*synczsl.__all__} <= {*dir(synczsl)} and 'torch' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
    assert all(hasattr(synczsl, name) for name in dir(synczsl))


@pytest.mark.parametrize(
    ("keys", "overrides"),
    [
        ({}, []),
        ({"semantic": "combined"}, ["semantic=combined"]),
        ({"generalized": True}, ["generalized=true"]),
    ],
)
def test_a_loaded_data_set_trains_to_the_commands_model(folder, tmp_path, keys, overrides):
    given = ["method=exemplar", "tune.folds=2", "tune.repeats=1"]
    train(tmp_path, "dataset=folder", f"dataset.path={folder}", *given, *overrides)
    command, data = ZeroShotClassifier.load(tmp_path), load_dataset("folder", path=folder, **keys)
    fixed = dict(command.hyperparameters_)
    python = exemplar(sigma=fixed.pop("sigma"), options=fixed, **keys)
    python.fit(data.X_train, data.y_train, data.descriptions)
    assert python.classes_.tolist() == command.classes_.tolist() == sorted(set(data.y_test))
    np.testing.assert_allclose(
        python.decision_function(data.X_test), command.decision_function(data.X_test), atol=1e-4
    )


def test_attributes_keep_their_names(data, model):
    assert data.descriptions.columns[0] == "trait a"
    assert model._predictor.model.space.sources[0].columns == data.descriptions.columns
    assert pickle.loads(pickle.dumps(data)).descriptions.columns == data.descriptions.columns
    assert "180 samples of 18 classes" in repr(data)


@pytest.mark.parametrize(
    ("arguments", "keys", "words"),
    [
        (["birdz"], {}, "birdz is no folder, and none of awa"),
        (["cub"], {"splitt": 1}, "no key 'splitt'. It has .*'split'"),
        (["glyphs"], {"semantic": "magic"}, "semantic must be one of"),
        (["glyphs"], {"semantic": "text"}, "semantic_path=FILE"),
    ],
)
def test_a_bad_data_set_is_named(arguments, keys, words):
    with pytest.raises(InputError, match=words):
        load_dataset(*arguments, **keys)


def test_pil_images_paths_and_a_folder_give_one_model(glyphs):
    data, root = glyphs
    paths = sorted((root / "train").glob("*/*.png"))
    models = [
        exemplar(features="gradients").fit(X, y, data.descriptions)
        for X, y in (
            (data.X_train, data.y_train),
            (paths, [x.parent.name for x in paths]),
            (root / "train", None),
        )
    ]
    tests = sorted((root / "test").glob("*/*.png"))
    expected = models[0].decision_function([Image.open(path) for path in tests])
    for model, X in zip(models, (tests, str(root / "test"), [Image.open(tests[0]), *tests[1:]]), strict=True):
        np.testing.assert_allclose(model.decision_function(X), expected, atol=1e-2)
    assert models[0].score(root / "test") == models[0].score(data.X_test, data.y_test) > 0.5
    assert models[0].predict(Image.open(tests[0])).tolist() == models[0].predict(tests[0]).tolist()


def test_a_second_fit_reads_the_cache(glyphs, caplog):
    data, root = glyphs
    for _ in range(2):
        caplog.clear()
        with caplog.at_level("INFO", "synczsl"):
            exemplar(features="gradients").fit(root / "train", None, data.descriptions)
    assert "came from the cache" in caplog.text


def test_a_folder_with_test_photos_is_not_trained_on_whole(glyphs):
    data, root = glyphs
    with pytest.raises(InputError, match=r"has test samples.*load_dataset"):
        exemplar(features="gradients").fit(root, None, data.descriptions)


def test_a_pil_image_is_turned_upright_as_its_file_is(tmp_path):
    picture, exif = Image.fromarray(np.arange(24, dtype=np.uint8).reshape(4, 6)), Image.Exif()
    exif[0x0112] = 6
    picture.save(tmp_path / "a.png", exif=exif)
    from_file, in_memory = (
        as_images([photo]).open(0) for photo in (tmp_path / "a.png", Image.open(tmp_path / "a.png"))
    )
    assert (in_memory.size, in_memory.tobytes()) == ((4, 6), from_file.tobytes())


def test_paths_keep_their_bounding_boxes(tmp_path):
    Image.new("RGB", (20, 20)).save(tmp_path / "a.png")
    (photo,) = as_photos(PhotoFiles([tmp_path / "a.png"], np.array([[2, 2, 5, 9]])), np.array([0]))
    assert (as_images([photo]).open(0).size, Image.open(photo).size) == ((5, 9), (20, 20))


def test_a_backbone_is_named_or_given_by_its_keys():
    assert features_config("resnet50")["weights"] == "IMAGENET1K_V1"
    assert features_config({"name": "gradients", "crop": 32})["resize"] == 48
    assert features_config("timm/resnet18")["library"] == "timm"
    assert features_config({"_target_": "a.b"})["name"] == "module"
    with pytest.raises(InputError, match="needs the key '_target_'"):
        features_config("module")


def test_adapting_to_newly_described_classes_makes_them_the_candidates(data, tmp_path):
    seen = {name: data.descriptions[name] for name in set(data.y_train)}
    new = {name: data.descriptions[name] for name in set(data.y_test)}
    knowing = exemplar().fit(data.X_train, data.y_train, data.descriptions).adapt(data.X_test, even=True)
    exemplar().fit(data.X_train, data.y_train, seen).adapt(data.X_test, new, even=True).save(tmp_path)
    later = ZeroShotClassifier.load(tmp_path)
    assert later.classes_.tolist() == sorted(new)
    np.testing.assert_allclose(
        later.decision_function(data.X_test), knowing.decision_function(data.X_test), atol=1e-4
    )
    assert later.partial_fit(data.X_test[:1], ["elf"]).classes_.tolist() == ["elf", *sorted(new)]


def test_a_search_reaches_one_option_and_leaves_the_callers_mapping(data):
    search = GridSearchCV(exemplar(calibrate=False), {"options__shrinkage": [0.1, 1e4]}, cv=ClasswiseKFold(2))
    search.fit(data.X_train, data.y_train, descriptions={x: data.descriptions[x] for x in set(data.y_train)})
    best = search.best_params_["options__shrinkage"]
    assert search.best_estimator_.hyperparameters_["shrinkage"] == best != GIVEN["shrinkage"]
    assert clone(search.best_estimator_).get_params()["options__shrinkage"] == best
    assert exemplar(features="resnet50").set_params(features__crop=96).features == {
        "name": "resnet50",
        "crop": 96,
    }


def test_weighted_scores_are_scikit_learns_and_pass_through_a_routing_pipeline(data, model):
    weights = np.random.default_rng(0).random(len(data.y_test))
    expected = balanced_accuracy_score(data.y_test, model.predict(data.X_test), sample_weight=weights)
    assert model.score(data.X_test, data.y_test, sample_weight=weights) == pytest.approx(expected)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = Pipeline([("zsl", exemplar().set_fit_request(descriptions=True))])
        pipeline.fit(data.X_train, data.y_train, descriptions=data.descriptions)
        assert pipeline.score(data.X_test, data.y_test) == model.score(data.X_test, data.y_test)
    with pytest.raises(InputError, match="sample_weight must be 60 numbers"):
        model.score(data.X_test, data.y_test, sample_weight=weights[1:])


def test_roc_auc_takes_the_binary_margin(data):
    pair = sorted(set(data.y_test))[:2]
    described = {name: data.descriptions[name] for name in {*data.y_train, *pair}}
    model, rows = exemplar().fit(data.X_train, data.y_train, described), np.isin(data.y_test, pair)
    X, y = data.X_test[rows], data.y_test[rows]
    assert model.decision_function(X).shape == (20, 2)
    expected = roc_auc_score(y, model.predict_proba(X)[:, 1])
    assert get_scorer("roc_auc")(model.set_params(binary_margin=True), X, y) == pytest.approx(expected)


def test_a_pickle_names_no_class_but_the_estimator(data, model, tmp_path):
    taught = pickle.loads(pickle.dumps(model)).partial_fit(data.X_test[:2], ["elf", "elf"])
    joblib.dump(taught, tmp_path / "model.joblib")
    loaded = joblib.load(tmp_path / "model.joblib")
    np.testing.assert_allclose(
        loaded.predict_proba(data.X_test), taught.predict_proba(data.X_test), atol=1e-6
    )
    texts = [text for _, text, _ in pickletools.genops(pickle.dumps(taught)) if isinstance(text, str)]
    assert [text for text in texts if text.startswith(("synczsl", "torch"))] == ["synczsl.estimator"]
    assert pickle.loads(pickle.dumps(exemplar(seed=3))).seed == 3


@pytest.mark.parametrize("setting", ["float64", "autocast"])
def test_the_callers_dtype_and_autocast_change_nothing(data, setting, request):
    def probabilities():
        model = ZeroShotClassifier("sync_plus", lam=1e-2, sigma=1, options=GIVEN, folds=0)
        model.fit(data.X_train, data.y_train, data.descriptions).partial_fit(data.X_test[:2], data.y_test[:2])
        return model.adapt(data.X_test, even=True).predict_proba(data.X_test)

    expected = probabilities()
    request.addfinalizer(lambda: torch.set_default_dtype(torch.float32))
    torch.set_default_dtype(torch.float64 if setting == "float64" else torch.float32)
    with torch.autocast("cpu", enabled=setting == "autocast"):
        np.testing.assert_array_equal(probabilities(), expected)
    assert (torch.get_default_dtype() == torch.float64) == (setting == "float64")
