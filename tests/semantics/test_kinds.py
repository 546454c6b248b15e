import re

import numpy as np

from synczsl.data.dataset import Descriptions
from synczsl.semantics.attributes import Numbers
from synczsl.semantics.kinds import KINDS
from synczsl.semantics.source import select_from_file
from tests.cli.commands import QUICK, synczsl, train, write_folder


class Spaced(Numbers):
    """Lines such as `zebra => 1 | 0`, which no other kind reads."""

    def read(self, dataset, file):
        return select_from_file(parsed(file), dataset.classes, file)

    def read_classes(self, files, known, source):
        return parsed(files.classes)


def parsed(file):
    rows = [re.split(r" => | \| ", line) for line in file.read_text().splitlines()]
    return Descriptions([row[0] for row in rows], np.array([row[1:] for row in rows], dtype=float))


def test_a_kind_that_is_registered_trains_and_describes_new_classes(
    tmp_path, monkeypatch, capsys, no_figures
):
    monkeypatch.setitem(KINDS, "spaced", Spaced())
    folder, file = tmp_path / "data", tmp_path / "classes.spaced"
    overrides = [*write_folder(folder), *QUICK]
    rows = [line.split(",") for line in (folder / "attributes.csv").read_text().splitlines()[1:]]
    file.write_text("".join(f"{name} => {' | '.join(values)}\n" for name, *values in rows))
    expected = train(tmp_path / "table", *overrides)
    results = train(tmp_path / "run", *overrides, "semantic.sources=[spaced]", f"semantic.path={file}")
    assert results["per_class_accuracy"] == expected["per_class_accuracy"]

    capsys.readouterr()
    synczsl("predict", tmp_path / "table", folder / "features.npy", "--classes", folder / "attributes.csv")
    by_table = capsys.readouterr().out
    synczsl("predict", tmp_path / "run", folder / "features.npy", "--classes", file)
    assert capsys.readouterr().out == by_table
