"""What a file holds is told from its profile, and a folder's files are parsed once."""

from collections import Counter
from unittest.mock import Mock

import numpy as np
import pytest
from PIL import Image

from synczsl.errors import InputError
from synczsl.inputs.class_files import content_of
from synczsl.io import delimited
from synczsl.reporting.folder_check import check
from synczsl.semantics.word_vectors import describe_by_vectors


@pytest.mark.parametrize(
    ("name", "text", "content"),
    [
        ("a.txt", "zebra\npuma, cougar\n", "names"),
        ("a.txt", "Boeing 737\nBoeing 747\n", "names"),
        ("a.txt", "1\n2\n", "names"),
        ("a.csv", "class\nzebra\nox\n", "names"),
        ("a.csv", "1,zebra\n2,ox\n", "names"),
        ("a.csv", "class,id\nzebra,1\nox,2\n", "names"),
        ("a.json", '{"0": "zebra", "1": "ox"}', "names"),
        ("a.csv", "zebra,a horse with stripes\nox,a large beast\n", "prose"),
        ("a.csv", "class,text\n1,a horse with stripes\n2,a large beast\n", "prose"),
        ("a.csv", "zebra,0.5,1\nox,0.25,0\n", "matrix"),
        ("a.csv", "class,coat,home\nzebra,short,plain\nox,short,farm\n", "matrix"),
        ("a.tsv", "class\tfur\tsize\nzebra\t0.5\t1\nox\t0.25\t0\n", "matrix"),
        ("a.txt", "0.5 1\n0.25 0\n", "matrix"),
        ("a.txt", "zebra 0.5 1\nox 0.25 0\n", "word vectors"),
        ("a.vec", "\ufeff2 2\n1 0.5 1\n2 0.25 0\n", "word vectors"),
    ],
)
def test_what_a_file_of_classes_holds(tmp_path, name, text, content):
    (tmp_path / name).write_text(text, encoding="utf-8")
    assert content_of(tmp_path / name) == content


def test_words_beside_a_models_ids_are_prose(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("n01,a horse with stripes\nn02,a large beast\n", encoding="utf-8")
    assert content_of(path, known=["n01", "n02"]) == "prose"


@pytest.mark.parametrize("extra_row", ["", "ox,1,2,3,4\n"])
def test_check_parses_each_table_once_even_if_it_is_faulty(tmp_path, monkeypatch, capsys, extra_row):
    files = {
        "attributes.csv": "class,fur,size\nox,1,0.5\nemu,0,0.25\nyak,1,0.75\n" + extra_row,
        "features.csv": "file,f1,f2\na.jpg,0.1,0.2\nb.jpg,0.3,0.1\nc.jpg,0.5,0.4\n",
        "labels.csv": "file,label\nc.jpg,yak\na.jpg,ox\nb.jpg,emu\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    parsed, read_text = Counter(), delimited.read_text

    def counted(path, legacy):
        parsed[path.name] += 1
        return read_text(path, legacy)

    monkeypatch.setattr(delimited, "read_text", counted)
    if extra_row:
        with pytest.raises(InputError, match="has 1 problem"):
            check(tmp_path, {})
    else:
        check(tmp_path, {})
    assert "2 features" in capsys.readouterr().out
    assert parsed == dict.fromkeys(files, 1)


@pytest.mark.parametrize("header", ["", "class\t1\t2\n"])
def test_a_tsv_of_names_and_numbers_serves_as_word_vectors_and_as_a_table(tmp_path, header):
    path = tmp_path / "a.tsv"
    path.write_text(header + "blue\t0.5\t1\nwhale\t1.5\t0\npuma, cougar\t0.1\t2\n", encoding="utf-8")
    described = describe_by_vectors(path, ["blue whale", "puma, cougar"])
    assert described.values.tolist() == [[1, 0.5], [np.float32(0.1), 2]]
    assert content_of(path) == "matrix"


def test_check_parses_prose_and_the_labels_of_loose_photos_once(tmp_path, monkeypatch):
    files = {
        "descriptions.csv": "class,text\nox,a large beast\nemu,a large bird\nyak,a shaggy beast\n",
        "labels.csv": "file,label\nb.png,emu\na.png,ox\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    for name in ("a.png", "b.png"):
        Image.new("RGB", (8, 8)).save(tmp_path / name)
    read_text = Mock(wraps=delimited.read_text)
    monkeypatch.setattr(delimited, "read_text", read_text)
    check(tmp_path, {})
    assert sorted(call.args[0].name for call in read_text.call_args_list) == list(files)
