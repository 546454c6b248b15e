"""The tutorial notebook, run cell by cell with no kernel."""

import json

import matplotlib.pyplot as plt
import pytest

from tests.backbones.mock_hub import write_tiny_model
from tests.conftest import REPO

NOTEBOOK = json.loads((REPO / "docs" / "tutorial.ipynb").read_text(encoding="utf-8"))
CODE = [cell for cell in NOTEBOOK["cells"] if cell["cell_type"] == "code"]


def test_the_tutorial_stores_no_output():
    assert NOTEBOOK["nbformat"] == 4
    assert all(cell["outputs"] == [] and cell["execution_count"] is None for cell in CODE)


@pytest.mark.slow
def test_the_tutorial_runs_and_shows_what_it_says(tmp_path, monkeypatch):
    shown = []

    def show():
        shown.append(plt.gcf())
        shown[-1].canvas.draw()
        plt.close()

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", show)
    plt.switch_backend("agg")
    names, stand_in = {}, write_tiny_model(tmp_path / "siglip", "siglip")
    for cell in CODE:
        source = "".join(cell["source"]).replace("google/siglip-base-patch16-224", str(stand_in))
        exec(compile(source, cell["id"], "exec"), names)

    data, model = names["data"], names["model"]
    assert len(shown) == 8
    assert all(reason.label in names["names"] for reason in names["reasons"])
    assert model.score(data.X_test, data.y_test) > 0.7  # Chance is 0.06.
    assert model.predict(names["drawn"], names["later"]).tolist() == list(names["later"])
    assert names["why"].label == data.y_test[0]
    assert names["learner"].predict(names["queries"]).tolist() == names["signs"]
    assert min(names["seen"], names["unseen"]) > 0.3  # Chance is 0.016.
    assert (names["loaded"].predict(data.X_test) == model.predict(data.X_test)).all()
