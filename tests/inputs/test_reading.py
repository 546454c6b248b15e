"""What a file holds is told from its profile, and a folder's files are parsed once."""

from collections import Counter
from unittest.mock import Mock

import numpy as np
import pytest
from PIL import Image

from synczsl.errors import InputError
from synczsl.inputs.class_files import read_descriptions
from synczsl.io import delimited
from synczsl.reporting.folder_check import check
from synczsl.semantics.text_vectors import read_for_clip
from synczsl.semantics.word_vectors import describe_by_vectors


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.txt", "zebra\nox\n"),
        ("a.csv", "class\nzebra\nox\n"),
        ("a.csv", "1,zebra\n2,ox\n"),
        ("a.csv", "class,id\nzebra,1\nox,2\n"),
        ("a.csv", "code,common name\nA1,zebra\nA2,ox\n"),
        ("a.csv", "Animals\n\nid,name\n1,zebra\n2,ox\n"),
        ("a.json", '{"0": "zebra", "1": "ox"}'),
        ("a.csv", "zebra,a horse with stripes\nox,a large beast\n"),
        ("a.csv", "class,coat,home\nzebra,short,plain\nox,short,farm\n"),
    ],
)
def test_a_text_model_finds_the_names_in_any_file_of_classes(tmp_path, name, text):
    (tmp_path / name).write_text(text, encoding="utf-8")
    assert read_for_clip(tmp_path / name, ["cat"], 16).classes == ["zebra", "ox"]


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
    assert len(read_descriptions(path).classes) == 3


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
