"""The package as a whole: its layers, and the wheel."""

import ast
import json
import zipfile

import pytest
from hatchling.builders.wheel import WheelBuilder

from tests.cli.commands import REPO
from tests.forks import forked

# Each may import only from those before it.
LAYERS = [
    *("errors", "compat", "runtime", "data", "io", "inputs", "datasets", "backbones", "features"),
    *("semantics", "solvers", "model", "evaluation", "training", "tuning", "methods", "pipeline"),
    *("reporting", "predictor", "loader", "splitter", "estimator", "fitting", "cli"),
]


def imported_by(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            module = [node.module] if isinstance(node, ast.ImportFrom) else []
            yield from (".".join([*module, alias.name]).split(".") for alias in node.names)


def test_imports_point_one_way_and_only_the_commands_know_hydra():
    for file in (REPO / "synczsl").rglob("*.py"):
        layer = file.relative_to(REPO / "synczsl").parts[0].removesuffix(".py")
        for package, *inner in imported_by(file) if not layer.startswith("__") else ():
            assert layer == "cli" or package not in ("hydra", "omegaconf", "argparse"), file
            assert (
                package != "synczsl"
                or inner == ["__version__"]
                or LAYERS.index(inner[0]) <= LAYERS.index(layer)
            ), file


@pytest.mark.slow
def test_the_wheel_trains_away_from_the_checkout(tmp_path):
    (wheel,) = WheelBuilder(str(REPO)).build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    code = "import synczsl.cli.main as m, synczsl.runtime.configs as c; print(c.CONFIGS); m.main()"
    small = ["dataset.classes=20", "dataset.images_per_class=4", f"hydra.run.dir={tmp_path / 'run'}"]
    done = forked(code, "train", *small, cwd=tmp_path / "site")
    assert done.stdout.startswith(str(tmp_path / "site" / "synczsl" / "configs")), done.stderr
    assert json.loads((tmp_path / "run" / "results.json").read_text(encoding="utf-8"))["accuracy"] > 20
