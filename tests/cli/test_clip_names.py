"""Classes that have only names, from a folder and from Python, through a small random CLIP model."""

import json
import pickle
import shutil
import sys

import numpy as np
import open_clip
import pandas as pd
import pytest
import torch
from PIL import Image

from synczsl import ZeroShotClassifier, load_dataset
from synczsl.errors import InputError
from tests.backbones.tiny_clip import WIDTH, write_tiny_clip
from tests.cli.commands import refusal, synczsl, train, write_attributes

pytestmark = pytest.mark.usefixtures("no_figures", "few_episodes")

SEEN, UNSEEN = ["horse", "polar_bear", "tiger"], ["cow", "pig"]


def write_photos(folder, names, count=4):
    for name in names:
        random = np.random.default_rng(list(name.encode()))
        pattern = random.integers(0, 220, (4, 4, 3))
        (folder / name).mkdir(parents=True)
        for number in range(count):
            pixels = (pattern + random.integers(0, 35, pattern.shape)).astype(np.uint8)
            Image.fromarray(pixels).resize((48, 40)).save(folder / name / f"{number}.png")
    return folder


def written(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


@pytest.fixture(scope="module", autouse=True)
def no_bfloat16():
    """open_clip's own results, which these tests expect, are in float32."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("synczsl.features.inference.has_bfloat16", lambda: False)
        yield


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("clip")


@pytest.fixture(scope="module")
def tiny(root):
    return write_tiny_clip(root / "tiny")


@pytest.fixture(scope="module")
def clip(tiny):
    return ["features=clip", f"features.name={tiny}", "semantic=clip"]


@pytest.fixture(scope="module")
def zoo(root):
    write_photos(root / "zoo" / "images", SEEN + UNSEEN)
    return written(root / "zoo" / "unseen.txt", "\n".join(UNSEEN)).parent


@pytest.fixture(scope="module")
def new(root):
    return write_photos(root / "new", ["yak"])


@pytest.fixture(scope="module")
def logits(tiny, new):
    """A function from each class's name to open_clip's own logits for the photos in `new`."""
    model, _, transform = open_clip.create_model_and_transforms(f"local-dir:{tiny}")
    tokenizer = open_clip.get_tokenizer(f"local-dir:{tiny}")
    pixels = torch.stack([transform(Image.open(path)) for path in sorted(new.rglob("*.png"))])

    def of(*names, template="a photo of a {}."):
        with torch.no_grad():
            return model.eval().get_logits(pixels, tokenizer([template.format(x) for x in names]))[0]

    return of


@pytest.fixture(scope="module")
def plain(root, clip):
    """The run of a folder with nothing but names."""
    folder = written(root / "names" / "classes.txt", "cat\ndog\n").parent
    labels = train(root / "plain", folder, *clip)["run"]
    assert (labels["method"], labels["loss"], labels["seen_classes"]) == ("cosine", None, 0)
    return root / "plain"


def predicted(tmp_path, *arguments):
    """The probabilities, with a row for each input and a column for each class."""
    synczsl("predict", *arguments, "--details", "--top", 9, "--out", tmp_path / "out.csv")
    return pd.read_csv(tmp_path / "out.csv").pivot(index="input", columns="class", values="probability")


def test_names_alone_give_open_clips_probabilities(plain, new, logits, tmp_path):
    np.testing.assert_allclose(predicted(tmp_path, plain, new), logits("cat", "dog").softmax(1), atol=1e-3)
    one_class = tmp_path / "examples"
    write_photos(one_class, ["cat"], count=2)
    assert "examples of two classes or more" in refusal("teach", plain, one_class, "--out", tmp_path / "new")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("names.txt", "yak\ncat\n"),
        ("names.txt", "1 yak\n2 cat\n"),
        ("names.csv", "yak\ncat\n"),
        ("names.csv", "name\nyak\ncat\n"),
        ("names.csv", "id,name\n1,yak\n2,cat\n"),
        ("names.csv", "class,horns,fur\nyak,1,1\ncat,0,1\n"),
    ],
)
def test_classes_may_be_a_list_of_names(plain, new, logits, tmp_path, name, text):
    found = predicted(tmp_path, plain, new, "--classes", written(tmp_path / name, text))
    assert list(found) == ["cat", "yak"]
    np.testing.assert_allclose(found, logits("cat", "yak").softmax(1), atol=1e-3)


@pytest.mark.parametrize("text", ["class,text\ncat,\nyak,Hairy.\n", "id,name,text\n1,cat,\n2,yak,Hairy.\n"])
def test_some_classes_may_have_prose(plain, new, tmp_path, text):
    model = ZeroShotClassifier.load(plain)
    expected = model.predict_proba(new, {"cat": None, "yak": "Hairy."})
    assert np.abs(expected - model.predict_proba(new, ["cat", "yak"])).max() > 0.01
    found = predicted(tmp_path, plain, new, "--classes", written(tmp_path / "texts.csv", text))
    np.testing.assert_allclose(found, expected, atol=1e-3)
    frame = pd.DataFrame({"text": [np.nan, "Hairy."]}, index=["cat", "yak"])
    np.testing.assert_array_equal(model.predict_proba(new, frame), expected)


def test_a_repeated_name_is_refused(plain, new, tmp_path):
    assert "names 'yak' twice" in refusal(
        "predict", plain, new, "--classes", written(tmp_path / "x.txt", "yak\nyak")
    )


def test_the_page_the_export_and_info_know_the_names(plain, new, tmp_path, capsys):
    names = written(tmp_path / "names.txt", "gnu\nyak\n")
    synczsl("predict", plain, new, "--classes", names, "--out", tmp_path / "page.html")
    assert "gnu" in (tmp_path / "page.html").read_text(encoding="utf-8")

    synczsl("export", plain, "--classes", names, "--out", tmp_path / "model.pt2")
    pictures = [Image.open(path).resize((32, 32)) for path in sorted(new.rglob("*.png"))]
    pixels = torch.tensor(np.stack(pictures)).permute(0, 3, 1, 2) / 255
    _, probabilities, _ = torch.export.load(tmp_path / "model.pt2").module()(pixels)
    expected = ZeroShotClassifier.load(plain).predict_proba(pictures, ["gnu", "yak"])
    np.testing.assert_allclose(probabilities, expected, atol=1e-4)

    capsys.readouterr()
    synczsl("info", plain, "--format", "json")
    assert json.loads(capsys.readouterr().out)["text_encoder"]["templates"] == ["a photo of a {}."]


def test_photos_with_names_train_and_are_taught(zoo, new, clip, tmp_path):
    results = train(tmp_path / "run", zoo, *clip, "method=exemplar")
    assert results["accuracy"] == results["cosine"]["accuracy"]  # Too few seen classes to hold any out.
    synczsl("teach", tmp_path / "run", new, "--out", tmp_path / "taught")
    found = predicted(tmp_path, tmp_path / "taught", new)
    assert list(found) == ["cow", "pig", "yak"]
    assert set(found.idxmax(axis=1)) == {"yak"}


def test_combined_clip_takes_a_table(zoo, new, clip, tmp_path):
    folder, values = shutil.copytree(zoo, tmp_path / "zoo"), np.random.default_rng(0).random((5, 3))
    write_attributes(folder / "attributes.csv", SEEN + UNSEEN, values)
    results = train(tmp_path / "run", folder, *clip[:2], "semantic=combined_clip", "method=exemplar")
    assert results["run"]["semantic"] == "combined_clip"

    write_attributes(tmp_path / "new.csv", ["gnu", "yak"], values[:2])
    texts = written(tmp_path / "texts.csv", "class,text\nyak,Hairy.\n")
    found = predicted(
        tmp_path, tmp_path / "run", new, "--classes", tmp_path / "new.csv", "--descriptions", texts
    )
    model, attributes = ZeroShotClassifier.load(tmp_path / "run"), {"gnu": values[0], "yak": values[1]}
    np.testing.assert_allclose(found, model.predict_proba(new, (attributes, {"yak": "Hairy."})), atol=1e-3)
    with pytest.raises(InputError, match="each class's attributes"):
        model.predict(new, ["gnu", "yak"])


def test_another_backbone_makes_the_vectors_plain_descriptions(zoo, new, clip, tmp_path, capsys):
    other = write_tiny_clip(tmp_path / "other", seed=1)  # as wide as `tiny`
    fixed = ["loss.lam=0.01", "semantic.sigma=1", "tune.folds=0"]
    results = train(tmp_path / "run", zoo, *clip, f"semantic.model={other}", *fixed)
    assert "plain descriptions" in "".join(capsys.readouterr())
    assert "cosine" not in results

    arguments = [tmp_path / "run", new, "--classes", written(tmp_path / "names.txt", "gnu\nyak")]
    moved = other.rename(tmp_path / "moved")
    assert "--weights" in refusal("predict", *arguments)
    assert list(predicted(tmp_path, *arguments, "--weights", moved)) == ["gnu", "yak"]


def test_stored_vectors_need_no_open_clip(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "open_clip", None)
    folder = written(tmp_path / "data" / "labels.txt", "\n".join((SEEN + UNSEEN) * 2)).parent
    written(folder / "unseen.txt", "\n".join(UNSEEN))
    vectors = np.random.default_rng(0).normal(size=(5, 8))
    np.save(folder / "features.npy", np.tile(vectors, (2, 1)))
    table = tmp_path / "vectors.csv"
    write_attributes(table, SEEN + UNSEEN, vectors)
    results = train(tmp_path / "run", folder, "semantic=clip", f"semantic.path={table}", "method=cosine")
    assert results["accuracy"] == 100

    arguments = [tmp_path / "run", folder / "features.npy", "--classes"]
    assert set(predicted(tmp_path, *arguments, table).idxmax(axis=1)) == set(SEEN + UNSEEN)
    assert "no text encoder" in refusal("predict", *arguments, written(tmp_path / "names.txt", "gnu\nyak"))
    data = load_dataset(folder, semantic="clip", semantic_path=table)
    model = ZeroShotClassifier("cosine", semantic="clip").fit(data.X_train, data.y_train, data.descriptions)
    assert model.score(data.X_test, data.y_test) == 1


@pytest.mark.parametrize("pictured", [[], SEEN])
def test_the_classes_are_those_of_every_list(tmp_path, pictured):
    write_photos(tmp_path / "images", pictured, count=1)
    written(tmp_path / "classes.txt", "\n".join(SEEN + UNSEEN))
    written(tmp_path / "descriptions.csv", "class,text\nPig,Pink.\ncow,\nyak,Hairy.\n")
    data = load_dataset(tmp_path, semantic="clip")
    assert data.descriptions == dict.fromkeys(SEEN + UNSEEN, "") | {"pig": "Pink.", "yak": "Hairy."}
    assert list(data.y_train) == pictured


def test_check_advises_clip_where_classes_have_only_names(zoo, tmp_path, capsys):
    synczsl("check", zoo)
    assert "train with features=clip semantic=clip" in capsys.readouterr().out
    synczsl("check", written(tmp_path / "classes.txt", "cat\ndog").parent)
    assert "the model is the plain text model" in capsys.readouterr().out

    written(tmp_path / "traits.csv", "class,fur\ncat,1\ndog,2")  # This may be the attributes, misnamed.
    assert "problem" in refusal("check", tmp_path)
    synczsl("check", tmp_path, "semantic=clip")
    assert "problem" in refusal("check", tmp_path, "semantic=combined_clip")


def test_python_needs_no_photo(tiny, new, logits):
    model = ZeroShotClassifier(semantic="clip", features=str(tiny), templates=["art of {}"])
    model.fit(None, None, ["dog", "cat"])
    expected = logits("cat", "dog", template="art of {}")
    np.testing.assert_allclose(model.predict_proba(new), expected.softmax(1), atol=1e-4)
    with pytest.raises(InputError, match=r"^templates must be"):
        model.set_params(templates=[]).fit(None, None, ["dog", "cat"])


def test_python_learns_from_photos_and_keeps_its_text_encoder(zoo, tiny, new, tmp_path):
    data = load_dataset(zoo, semantic="clip")
    model = ZeroShotClassifier("exemplar", semantic="clip", features=str(tiny))
    model.fit(data.X_train, data.y_train, data.descriptions)
    assert (model.classes_.tolist(), model.n_features_in_) == (UNSEEN, WIDTH)

    names = ["gnu", "pig", "yak"]
    model.save(tmp_path / "model.safetensors")
    for twin in (pickle.loads(pickle.dumps(model)), ZeroShotClassifier.load(tmp_path / "model.safetensors")):
        np.testing.assert_allclose(twin.predict_proba(new, names), model.predict_proba(new, names), atol=1e-6)
    assert model.adapt(data.X_test, names).classes_.tolist() == names
    assert set(model.partial_fit(new).predict(new)) == {"yak"}
