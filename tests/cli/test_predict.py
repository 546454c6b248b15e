import csv
import json
import shlex
import shutil

import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

from synczsl import ZeroShotClassifier
from synczsl.inputs.class_files import read_descriptions
from tests.cli.commands import (
    FEW_CANDIDATES,
    QUICK,
    code_blocks,
    refusal,
    results_in,
    synczsl,
    train,
    write_attributes,
)

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture(scope="module")
def run(small, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    train(folder, *small, *QUICK)
    return folder


@pytest.fixture
def predict(capsys):
    def predictions(*arguments):
        capsys.readouterr()
        synczsl("predict", *arguments, "--format", "json")
        return [
            {guess["class"]: guess["score"] for guess in row["top"]}
            for row in json.loads(capsys.readouterr().out)
        ]

    return predictions


def test_predictions_on_the_unseen_rows_give_the_runs_accuracy(run, data, predict):
    best = [next(iter(row)) for row in predict(run, data / "features.npy")]
    right = np.array(best) == (data / "labels.txt").read_text().split()
    assert 100 * right[-60:].mean() == pytest.approx(results_in(run)["accuracy"])


def test_new_classes_are_matched_by_column_name(run, data, predict, tmp_path):
    table = read_descriptions(data / "attributes.csv")
    columns = [name.upper() for name in table.columns[::-1]]
    write_attributes(tmp_path / "new.csv", ["griffin", "phoenix"], table.values[-2:, ::-1], columns)
    known = predict(run, data / "features.npy", "--top", 99)[0]
    new = predict(run, data / "features.npy", "--classes", tmp_path / "new.csv")[0]
    assert new == pytest.approx({"griffin": known[table.classes[-2]], "phoenix": known[table.classes[-1]]})
    both = predict(
        run, data / "features.npy", "--classes", tmp_path / "new.csv", "--among", "unseen", "--top", 99
    )
    assert both[0] == pytest.approx(known | new, abs=1e-5)


@pytest.mark.parametrize("semantic", ["word_vectors", "combined"])
def test_new_classes_take_their_word_vectors_by_name(small, data, predict, tmp_path, semantic):
    train(tmp_path, *small, *QUICK, f"semantic={semantic}")
    classes = data / ("unseen.txt" if semantic == "word_vectors" else "attributes.csv")
    arguments = [tmp_path, data / "features.npy", "--top", 99]
    known = predict(*arguments)[0]
    new = predict(*arguments, "--classes", classes, "--word-vectors", data / "words.vec")[0]
    assert {name: new[name] for name in known} == pytest.approx(known, abs=1e-5)
    assert "--word-vectors" in refusal("predict", *arguments, "--classes", classes)


def test_a_generalized_model_takes_its_offset_off_the_seen_classes(small, data, predict, tmp_path):
    results = train(tmp_path, *small, *QUICK, "generalized=true")
    arguments = [tmp_path, data / "features.npy", "--top", 99]
    rows = predict(*arguments)
    right = np.array([next(iter(row)) for row in rows]) == (data / "labels.txt").read_text().split()
    assert 100 * right[-60:].mean() == pytest.approx(results["generalized"]["calibrated"]["unseen"])
    assert predict(*arguments, "--classes", data / "attributes.csv")[0] == pytest.approx(rows[0], abs=1e-5)
    assert len(predict(*arguments, "--among", "unseen")[0]) == 6


def test_the_python_api_opens_a_run_and_scores_alike(run, data, predict):
    model = ZeroShotClassifier.load(run)
    scores = model.decision_function(np.load(data / "features.npy"))[0]
    expected = predict(run, data / "features.npy", "--top", 99)[0]
    assert dict(zip(model.classes_, scores, strict=True)) == pytest.approx(expected, abs=1e-5)


def test_a_matlab_file_is_read_either_way_round_unless_it_is_square(run, data, predict, tmp_path):
    features = np.load(data / "features.npy")
    for name, values in {"rows": features, "columns": features.T, "square": features[:16]}.items():
        savemat(tmp_path / f"{name}.mat", {"features": values})
    assert predict(run, tmp_path / "rows.mat") == predict(run, tmp_path / "columns.mat")
    assert "square" in refusal("predict", run, tmp_path / "square.mat")


def test_a_class_named_like_a_formula_stays_text_in_csv(run, data, tmp_path):
    write_attributes(tmp_path / "new.csv", ["=1+1"], np.full((1, 6), 0.5))
    synczsl(
        "predict",
        run,
        data / "features.npy",
        "--classes",
        tmp_path / "new.csv",
        "--out",
        tmp_path / "out.csv",
    )
    with (tmp_path / "out.csv").open(encoding="utf-8") as file:
        assert {row["class"] for row in csv.DictReader(file)} == {"'=1+1"}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("nowhere wide.npy", "nowhere does not exist"),
        ("wide.npy wide.npy", "is not a synczsl model"),
        ("RUN absent.jpg", "absent.jpg does not exist"),
        ("RUN empty", "holds no photos"),
        ("RUN wide.npy", "17 features, but the model takes 16"),
        ("RUN photo.png", "knows no backbone"),
        ("RUN wide.npy --top 0", "--top must be"),
        ("RUN wide.npy --top many", "--top"),
        ("RUN wide.npy --out result.xlsx", "--format"),
        ("RUN wide.npy --classes few.csv", "lacks the columns 'trait f'"),
        ("RUN wide.npy --classes few.csv --out few.csv", "one of the inputs"),
        ("RUN wide.npy --out RUN/model.safetensors --format csv", "one of the inputs"),
    ],
)
def test_bad_input_gets_one_line_that_names_the_cause(run, tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    np.save("wide.npy", np.ones((2, 17)))
    Image.new("RGB", (9, 9)).save("photo.png")
    (tmp_path / "empty").mkdir()
    write_attributes(tmp_path / "few.csv", ["elf"], np.ones((1, 5)))
    write_attributes(tmp_path / "twins.csv", ["elf", "imp"], np.ones((2, 6)))
    assert words in refusal("predict", *arguments.replace("RUN", str(run)).split())


@pytest.mark.slow
@pytest.mark.usefixtures("few_episodes")
def test_a_released_guide_leads_to_predictions(tmp_path, monkeypatch, googlenet, capsys, released):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    colours = np.r_[random.uniform(0.1, 0.9, (12, 3)), [[0.8, 0.2, 0.2], [0.2, 0.2, 0.8]]].round(2)
    names = [*(f"Bird {letter}" for letter in "ABCDEFGHIJKL"), "Bullfinch", "Bluebird"]
    for number, (name, colour) in enumerate(zip(names, colours, strict=True)):
        folder = tmp_path / ("new-photos" if number >= 12 else f"garden/images/{name}")
        folder.mkdir(parents=True, exist_ok=True)
        for photo in range(1 if number >= 12 else 3):
            pixels = 255 * colour + random.normal(0, 5, (40, 40, 3))
            Image.fromarray(pixels.clip(0, 255).astype(np.uint8)).save(folder / f"{name} {photo}.JPG")
    write_attributes(tmp_path / "garden/attributes.csv", names, colours, ["red", "green", "blue"])
    write_attributes(
        tmp_path / "more-classes.csv", ["Cardinal", "Jay"], colours[12:, ::-1], ["blue", "green", "red"]
    )
    (tmp_path / "garden/unseen.txt").write_text("Bullfinch\nBluebird\n")
    texts = [" ".join(["red"] * r + ["green"] * g + ["blue"] * b) for r, g, b in (10 * colours).astype(int)]
    rows = (f"{name},{text}" for name, text in zip(names, texts, strict=True))
    (tmp_path / "garden/descriptions.csv").write_text("\n".join(["class,text", *rows]))
    for name in names[12:]:
        (tmp_path / "examples" / name).mkdir(parents=True)
        shutil.copy(tmp_path / f"new-photos/{name} 0.JPG", tmp_path / "examples" / name)
    shutil.copytree(tmp_path / "examples", tmp_path / "test-photos")

    for line in "".join(code_blocks("docs/own-data.md", "bash", released)).splitlines():
        program, *arguments = shlex.split(line)
        assert program == "synczsl"
        if arguments[0] == "train":  # The default search would take most of the time.
            arguments += ["tune.folds=2", "tune.repeats=1", *FEW_CANDIDATES]
        synczsl(*arguments)

    printed = capsys.readouterr().out
    assert "Bullfinch 0.JPG" in printed
    assert "the model chooses among all classes" in printed
    with (tmp_path / "predictions.csv").open(encoding="utf-8") as file:
        assert [row["class"] for row in csv.DictReader(file) if row["rank"] == "1"] == ["Jay", "Cardinal"]
    assert len(json.loads((tmp_path / "predictions.json").read_text())) == 2
