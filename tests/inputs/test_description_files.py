"""What the user names is read, and every other column, sheet or variable is named."""

import json
import logging

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from synczsl.errors import InputError
from synczsl.inputs.class_files import read_descriptions
from synczsl.inputs.prose_tables import read_prose
from synczsl.pipeline.loading import build_dataset, load_task, with_located_paths
from synczsl.runtime.configs import read_choice
from synczsl.semantics.attributes import fit_traits
from synczsl.semantics.word_vectors import describe_by_vectors

NAMES = ["ant", "bee", "cat", "dog", "eel", "fox"]
MATRICES = {
    name: np.random.default_rng(width).random((6, width))
    for name, width in (("att", 3), ("att_w2v", 4), ("att_dna", 5))
}


def described(folder, choice="attributes", keys=None, **semantic):
    settings = {
        "dataset": read_choice("dataset", "folder") | {"path": str(folder)} | (keys or {}),
        "semantic": read_choice("semantic", choice) | semantic,
        "features": {"name": "auto"},
        "classes": {"seen": None, "unseen": None},
    }
    settings = with_located_paths(settings)
    task = load_task(build_dataset(settings), settings | {"generalized": False, "seed": 0}, None)
    return np.hstack([source.values for source in task.descriptions.values()])


@pytest.fixture
def folder(tmp_path):
    np.save(tmp_path / "features.npy", np.random.default_rng(0).random((8, 3)))
    (tmp_path / "labels.txt").write_text("\n".join(NAMES[:4] * 2))
    (tmp_path / "classes.txt").write_text("\n".join(NAMES))
    return tmp_path


@pytest.mark.parametrize(
    ("choice", "keys", "variable"),
    [
        ("attributes", {}, "att"),
        ("attributes", {"variable": "att_dna"}, "att_dna"),
        ("word_vectors", {}, "att_w2v"),
        ("word_vectors", {"path": "att_splits.mat"}, "att_w2v"),
        ("word_vectors", {"path": "att_splits.mat:att"}, "att"),
        ("word_vectors", {"path": "att_splits.mat", "variable": "att_dna"}, "att_dna"),
    ],
)
def test_a_variable_is_chosen_by_name_and_the_others_are_named(tmp_path, caplog, choice, keys, variable):
    caplog.set_level(logging.INFO)
    parts = {"trainval_loc": np.arange(1, 5), "test_unseen_loc": [5, 6]}
    matrices = {name: values.T for name, values in MATRICES.items()}
    savemat(tmp_path / "att_splits.mat", matrices | parts | {"allclasses_names": np.array(NAMES, object)})
    savemat(tmp_path / "res101.mat", {"features": np.ones((3, 6)), "labels": np.arange(1, 7)})
    np.testing.assert_array_equal(described(tmp_path, choice, **keys), MATRICES[variable])
    assert all(repr(name) in caplog.text for name in MATRICES)


def test_a_file_with_no_usual_variable_needs_one_named(folder):
    np.savez(folder / "attributes.npz", old=MATRICES["att"], new=MATRICES["att_dna"])
    for named in (
        {"variable": "new"},
        {"path": "attributes.npz:new"},
        {"keys": {"attribute_file": "attributes.npz:new"}},
    ):
        np.testing.assert_array_equal(described(folder, **named), MATRICES["att_dna"])
    with pytest.raises(InputError, match=r"semantic\.variable"):
        described(folder)
    with pytest.raises(InputError, match="no variable 'newer'; it has 'old', 'new'"):
        described(folder, variable="newer")
    with pytest.raises(InputError, match="different variables"):
        described(folder, path="attributes.npz:old", variable="new")


def test_a_variable_may_lie_in_a_group(folder):
    with h5py.File(folder / "all.h5", "w") as file:
        file["v1/x"], file["v2/x"] = MATRICES["att"], MATRICES["att_dna"]
    np.testing.assert_array_equal(described(folder, path="all.h5:v2/x"), MATRICES["att_dna"])


@pytest.mark.parametrize(
    "form", [dict, lambda pairs: [{"class": name, "vector": row} for name, row in pairs]]
)
def test_class_vectors_may_be_json(folder, form):
    content = form(zip(NAMES, MATRICES["att"].tolist(), strict=True))
    (folder / "class_vectors.json").write_text(json.dumps(content))
    np.testing.assert_array_equal(described(folder, "word_vectors"), MATRICES["att"])


def test_a_camel_case_name_is_its_own_word_or_else_its_phrase_or_else_its_words(tmp_path):
    (tmp_path / "a.vec").write_text("sea 1 0\nlake 0 1\nsealake 5 5\nlake_sea 7 7\nsalt 3 0")
    found = describe_by_vectors(tmp_path / "a.vec", ["SeaLake", "LakeSea", "SaltLake", "sea, SaltLake"])
    assert found.values.tolist() == [[5, 5], [7, 7], [1.5, 0.5], [1, 0]]


def test_other_sheets_are_named(tmp_path, caplog):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"wing": [1, 2]}, NAMES[:2]).to_excel(book, sheet_name="sizes")
        pd.DataFrame({"home": ["wood", "wood"]}, NAMES[:2]).to_excel(book, sheet_name="homes")
    assert read_descriptions(tmp_path / "a.xlsx").columns == ["wing"]
    assert "the sheet 'homes' is not used" in caplog.text


HEADINGS = ["extra", "notes", "description", "text", "id", "name", "source", "split", "class_id", "index"]
CELLS = [
    [0.5, 1.5, 2.5, 0.25, 0.75, 3.5],
    [1, 2, 3, 4, 5, 6],
    ["wood", "marsh"] * 3,
    ["wood", None, "marsh", "wood", "marsh", "wood"],
    ["train"] * 4 + ["test"] * 2,
    [f"{name}us major" for name in NAMES],
    [f"the {name}ling is found in many of the northern woods" for name in NAMES],
]
WRITERS = {
    ".csv": lambda frame, path: frame.to_csv(path, index=False),
    ".xlsx": lambda frame, path: frame.to_excel(path, index=False),
    ".json": lambda frame, path: frame.to_json(path, orient="records"),
}


def attributes_in(path):
    table = fit_traits(read_descriptions(path), 6, "here")
    return dict(zip(table.classes, table.values.tolist(), strict=True))


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize(
    ("read", "columns"),
    [
        (attributes_in, {"wing": [3, 1, 4, 1, 5, 9], "diet": ["seeds", "fish"] * 3}),
        (read_prose, {"looks": [f"it is very like any {name}" for name in NAMES]}),
    ],
    ids=["attributes", "prose"],
)
def test_an_added_column_is_used_or_named(tmp_path, caplog, suffix, read, columns):
    caplog.set_level(logging.INFO)
    random, path = np.random.default_rng(len(suffix)), tmp_path / f"a{suffix}"
    plain = pd.DataFrame({"class": NAMES, **columns})
    WRITERS[suffix](plain, path)
    before = read(path)
    for _ in range(40):
        frame, heading = plain.copy(), str(random.choice(HEADINGS))
        frame.insert(random.integers(plain.shape[1] + 1), heading, CELLS[random.integers(len(CELLS))])
        WRITERS[suffix](frame, path)
        caplog.clear()
        try:
            after = read(path)
        except InputError as error:
            assert repr(heading) in str(error), frame  # noqa: PT017
            continue
        unused = " ".join(text.partition("not used")[0] for text in caplog.messages if "not used" in text)
        assert list(after) == NAMES, frame
        assert (after != before) != (repr(heading) in unused), frame
        for name in columns:  # The added column pushes no other out in silence.
            is_kept = all(set(before[label]) <= set(after[label]) for label in NAMES)
            assert is_kept or repr(name) in unused, frame
