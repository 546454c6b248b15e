"""Categories, unknown cells and measurements, from a table to a model and its new classes."""

import io
import json
import logging

import numpy as np
import pandas as pd
import pytest

from synczsl import ZeroShotClassifier, load_dataset
from synczsl.errors import InputError
from synczsl.inputs.class_files import read_descriptions
from synczsl.pipeline.make_task import make_task
from synczsl.semantics.attributes import fit_traits, warn_of_scales
from synczsl.semantics.kinds import describe
from tests.cli.commands import synczsl, train
from tests.datasets.miniature import load

TABLE = """animal,habitat,crest,wing
a,marsh,none,1
b,Marsh,tall,NA
c,forest,none,2
d,?,tall,6
e,forest,tall,
f,marsh,short,100
"""
COLUMNS = ["habitat=forest", "habitat=marsh", "crest=none", "crest=tall", "wing"]
ENCODED = [
    [0, 1, 1, 0, 1],
    [0, 1, 0, 1, 3],
    [1, 0, 1, 0, 2],
    [1 / 3, 2 / 3, 0, 1, 6],
    [1, 0, 0, 1, 3],
    [0, 1, 0, 0, 100],
]
FRAME = pd.read_csv(io.StringIO(TABLE), index_col=0, na_values="?")
X, Y = np.random.default_rng(0).normal(size=(12, 5)), list("abcd") * 3


@pytest.fixture
def encoded(tmp_path):
    def encoded(text, name="a.csv", seen=4):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return fit_traits(read_descriptions(tmp_path / name), seen, "here")

    return encoded


def fitted(descriptions, **options):
    return ZeroShotClassifier(lam=0.01, sigma=1, folds=0, **options).fit(X, Y, descriptions)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", TABLE),
        ("a.csv", TABLE.replace("Marsh", "ｍarsh.")),
        (
            "a.csv",
            FRAME.reset_index(names="class")[["habitat", "class", "crest", "wing"]].to_csv(index=False),
        ),
        ("a.json", FRAME.to_json(orient="index")),
        ("a.jsonl", FRAME.reset_index().to_json(orient="records", lines=True)),
    ],
    ids=["plain", "typed loosely", "names second", "by class", "records"],
)
def test_the_seen_classes_alone_give_the_columns_and_the_means(encoded, caplog, name, text):
    caplog.set_level(logging.INFO)
    table = encoded(text, name)
    assert (table.classes, table.columns) == (list("abcdef"), COLUMNS)
    np.testing.assert_allclose(table.values, ENCODED, rtol=1e-6)
    assert "the value 'short' is not used" in caplog.text
    assert "'b: wing', 'd: habitat', 'e: wing'" in caplog.text


@pytest.mark.parametrize("names", ["abcd", "1234"])
def test_a_table_may_have_categories_alone(encoded, names):
    rows = zip(names, ["marsh,yes", "marsh,partly", "wood,no", "wood,partly"], strict=True)
    table = encoded("\n".join(["animal,home,flies", *map(",".join, rows)]))
    assert table.classes == list(names)
    assert table.columns == ["home=marsh", "home=wood", "flies=no", "flies=partly", "flies=yes"]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ("0.5,1.2.3,0.5,0.5", "line 3, .*'1.2.3' is not a number"),
        ("O.5,O.5,O.5,0.5", "'O.5' is not a number"),
        ("5 mm,5 mm,6 mm,6 mm", "'5 mm' is not a number"),
        ("yes,no,yse,no", "'yse' is not a number"),
        ("1,,1,", "Write 0 or no"),
        ("x,,x,", "Write 0 or no"),
    ],
)
def test_a_typing_error_or_a_column_of_ticks_makes_no_categories(encoded, cells, cause):
    rows = (f"{name},{cell},1" for name, cell in zip("abcd", cells.split(","), strict=True))
    with pytest.raises(InputError, match=cause):
        encoded("\n".join(["class,odd,wing", *rows]))


@pytest.mark.parametrize(
    "cells",
    [
        ["Pica", "Parus", "Sitta", "Y"],
        ["it is a bird that lives in woods"] * 4,
        ["seen", "seen", "unseen", "unseen"],
    ],
)
def test_names_free_text_and_splits_are_left_out_with_a_warning(encoded, caplog, cells):
    rows = (f"{name},{cell},1" for name, cell in zip("abcd", cells, strict=True))
    assert encoded("\n".join(["class,odd,wing", *rows])).columns == ["wing"]
    assert "the column 'odd' is not used" in caplog.text


@pytest.mark.parametrize("rows", ["fe", "f", "e", "dbf"])
def test_new_classes_are_encoded_as_in_training_whatever_their_order(tmp_path, rows):
    by_hand = pd.DataFrame(ENCODED, FRAME.index, COLUMNS)
    expected = fitted(by_hand).decision_function(X, by_hand.loc[list(rows)])
    fitted(FRAME).save(tmp_path)
    model, new = ZeroShotClassifier.load(tmp_path), FRAME.loc[list(rows), ::-1]
    new.to_csv(tmp_path / "new.csv")
    for given in (new, new.convert_dtypes(), tmp_path / "new.csv"):
        np.testing.assert_allclose(model.decision_function(X, given), expected, atol=1e-4)


def test_categories_never_pass_for_numbers(tmp_path):
    model = fitted({name: row[-3:] for name, row in zip("abcdef", ENCODED, strict=True)})
    (tmp_path / "new.csv").write_text(TABLE)
    for given in (FRAME, tmp_path / "new.csv"):
        with pytest.raises(InputError, match="lacks the columns"):
            model.predict(X, given)


def test_standardising_takes_the_seen_classes_statistics_and_keeps_the_length(tmp_path):
    values = np.column_stack([ENCODED, [7, 7, 7, 7, 8, 9]])
    standard = (values[:, :5] - values[:4, :5].mean(0)) / values[:4, :5].std(0)
    by_hand = np.column_stack([standard, np.zeros(6), np.full(6, 6**0.5)])
    expected = fitted(dict(zip("abcdef", by_hand, strict=True))).decision_function(X)
    fitted(dict(zip("abcdef", values, strict=True)), standardize=True).save(tmp_path)
    model = ZeroShotClassifier.load(tmp_path)
    np.testing.assert_allclose(
        model.decision_function(X, {"e": values[4], "f": values[5]}), expected, atol=1e-3
    )
    explanation, *_ = model.explain(X[:1])
    assert sum(explanation.evidence.values()) == pytest.approx(explanation.margin, rel=0.02)
    assert model.standardize


def write_birds(folder):
    """Twenty classes of nearly one shape. The unseen are of exactly one, and differ in size alone."""
    random = np.random.default_rng(0)
    logs = np.r_[np.linspace(-0.5, 0.5, 16), -0.45, -0.15, 0.15, 0.45][:, None] + np.zeros(3)
    logs[:16] += 0.02 * random.normal(size=(16, 3))
    names = [f"bird{number}" for number in range(20)]
    table = pd.DataFrame(np.exp(logs) * [40, 60, 80], names, ["beak", "leg", "wing"])
    table.assign(home=["marsh", "wood"] * 8 + ["wood"] * 4).to_csv(folder / "attributes.csv")
    features = np.column_stack([logs, np.ones(20)]).repeat(4, axis=0)
    np.save(folder / "features.npy", features + 0.02 * random.normal(size=features.shape))
    (folder / "labels.txt").write_text("\n".join(np.repeat(names, 4)))
    (folder / "unseen.txt").write_text("\n".join(names[16:]))


@pytest.mark.slow
def test_measurements_warn_of_the_key_that_mends_them(tmp_path, capsys, no_figures):
    write_birds(tmp_path)
    synczsl("check", tmp_path)
    assert "semantic.standardize=true" in capsys.readouterr().out
    results = train(
        tmp_path / "run", tmp_path, "method=exemplar", "tune.folds=2", "semantic.standardize=true"
    )
    assert results["accuracy"] > 90
    assert "Add semantic.standardize" not in "".join(capsys.readouterr())
    assert load_dataset(tmp_path).descriptions.columns[-2:] == ["home=marsh", "home=wood"]

    taught = ZeroShotClassifier.load(tmp_path / "run")
    (tmp_path / "new.json").write_text(
        json.dumps({"roc": {"home": "wood", "beak": 90, "leg": None, "wing": 200}})
    )
    assert "roc" in taught.partial_fit(np.ones((1, 4)), ["roc"], tmp_path / "new.json").classes_


@pytest.mark.parametrize("name", ["cub", "awa", "sun", "birds"])
def test_published_attributes_are_not_taken_for_measurements(real_data, caplog, name):
    is_folder = name == "birds"
    dataset = load("folder", real_data, path=str(real_data / name)) if is_folder else load(name, real_data)
    warn_of_scales(make_task(dataset, describe(dataset, ["attributes"])))
    assert "standardize" not in caplog.text
