import shlex
import sys

import pytest

from tests.cli.commands import code_blocks, train

pytestmark = pytest.mark.usefixtures("no_figures")

PAGE = "docs/architecture.md"


def test_the_manuals_new_loss_data_set_and_method_run(tmp_path, monkeypatch, manual):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for block in [*code_blocks(PAGE, "python", manual), *code_blocks(PAGE, "yaml", manual)]:
        file = tmp_path / block.splitlines()[0].removeprefix("# ")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(block, encoding="utf-8")
        monkeypatch.delitem(sys.modules, file.stem, raising=False)  # The other manual has these names too.
    (commands,) = code_blocks(PAGE, "bash", manual)
    loss, method = (train(tmp_path / "run", *shlex.split(line)[2:]) for line in commands.splitlines())
    assert (loss["run"]["loss"], method["run"]["method"]) == ("soft_hinge", "mean_regression")
    assert loss["gap"] <= 1e-3
    assert min(loss["accuracy"], method["accuracy"]) > 65  # Chance is 50.
