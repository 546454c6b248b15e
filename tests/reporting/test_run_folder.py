import json
import resource
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams.backend_context import Context
from tensorboard.plugins.projector.projector_plugin import ProjectorPlugin
from werkzeug.test import Client

from synczsl.model.scorer import Bilinear
from synczsl.reporting import canvas
from synczsl.reporting.run_folder import RunFolder
from synczsl.reporting.summary import summarize
from synczsl.runtime import ranks
from synczsl.runtime.progress import Progress
from tests.reporting.helpers import Swatches, curve, outcome_of, ranking, read_events, results_of


def run(folder, outcome=None, steps=(), value=1.0):
    with RunFolder(folder) as output:
        for step in steps:
            output.report(Progress("solve", step, None, {"objective": value}))
        if outcome:
            output.save_model(outcome.model)
            output.finish(outcome)


def board_context(folder):
    multiplexer = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory(str(folder))
    multiplexer.Reload()
    provider = data_provider.MultiplexerDataProvider(multiplexer, str(folder))
    return TBContext(logdir=str(folder), data_provider=provider, flags=SimpleNamespace())


@contextmanager
def files_no_larger_than(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.filterwarnings("error::UserWarning")
def test_every_figure_is_in_the_folder_and_in_tensorboard_whatever_the_names(tmp_path, capsys):
    outcome = outcome_of(generalized=True, images=Swatches())
    run(tmp_path, outcome)
    events, files = read_events(tmp_path), {path.stem: path for path in (tmp_path / "figures").iterdir()}
    assert set(files) == {
        "cross_validation",
        "confusion",
        "seen_unseen",
        "synthesis_weights",
        "top_images_1",
        "nearest_seen_1",
    }
    for name, path in files.items():
        (image,) = events.Images(f"figures/{name}")
        assert image.encoded_image_string == path.read_bytes()
        with Image.open(path) as picture:
            assert (image.width, image.height) == picture.size
    assert curve(tmp_path, "tune/score") == [(0, 30), (1, 40)]
    assert curve(tmp_path, "results/harmonic_mean") == [(0, pytest.approx(outcome.results["harmonic_mean"]))]
    shown = capsys.readouterr().out
    assert f"{outcome.results['accuracy']:.2f} %" in shown
    assert str(tmp_path) in shown


def test_the_projector_serves_real_and_phantom_classes(tmp_path):
    outcome = outcome_of(tested=False)
    run(tmp_path, outcome)
    routes, query = ProjectorPlugin(board_context(tmp_path)).get_plugin_apps(), "/?run=.&name=classes"
    vectors = np.frombuffer(Client(routes["/tensor"]).get(query).data, np.float32).reshape(-1, 5)
    labels = Client(routes["/metadata"]).get(query).text.splitlines()[1:]
    assert [line.split("\t")[1] for line in labels] == ["seen"] * 4 + ["unseen"] * 3 + ["phantom"] * 4
    unit = outcome.model.descriptions / outcome.model.descriptions.norm(dim=1, keepdim=True)
    np.testing.assert_allclose(vectors, np.vstack([unit, unit[:4]]), atol=1e-4)


def test_the_hparams_table_has_the_columns_of_every_method(tmp_path):
    for method, hyperparameters in (("conse", {"top": 3.0}), ("sync", {"sigma": 2.0})):
        outcome = replace(outcome_of(f"method={method}", tested=False), trials=[])
        outcome.results["hyperparameters"] = hyperparameters
        run(tmp_path / method, outcome)
    backend, request = Context(board_context(tmp_path)), RequestContext()
    runs, provided = backend.hparams_metadata(request, ""), backend.hparams_from_data_provider(request, "", 0)
    table = backend.experiment_from_metadata(request, "", True, runs, provided)
    assert set(runs) == {"conse", "sync"}
    assert {"method", "top", "sigma", "loss"} <= {column.name for column in table.hparam_infos}
    assert "results/cross_validation" in {metric.name.tag for metric in table.metric_infos}


@pytest.mark.parametrize("cut", [0, 5])
def test_a_resumed_run_has_each_step_once(tmp_path, cut):
    run(tmp_path, steps=range(4))
    (killed,) = tmp_path.glob("events.*")
    killed.write_bytes(killed.read_bytes()[: -cut or None])
    (tmp_path / "checkpoint").mkdir()
    run(tmp_path, steps=range(2, 6))
    assert curve(tmp_path, "solve/objective") == [(step, 1) for step in range(6)]


def test_a_new_run_leaves_nothing_of_an_earlier_one_but_the_users_own_files(tmp_path):
    run(tmp_path, outcome_of(images=Swatches()), steps=range(4))
    (tmp_path / "figures" / "mine.png").touch()
    run(tmp_path, replace(outcome_of(tested=False), trials=[]), steps=range(2), value=7)
    assert sorted(path.name for path in (tmp_path / "figures").iterdir()) == [
        "mine.png",
        "nearest_seen_1.jpg",
        "synthesis_weights.png",
    ]
    assert curve(tmp_path, "solve/objective") == [(0, 7), (1, 7)]
    assert set(read_events(tmp_path).Tags()["images"]) == {
        "figures/nearest_seen_1",
        "figures/synthesis_weights",
    }


def test_a_model_with_no_graph_keeps_no_earlier_models_synthesis_weights(tmp_path):
    outcome = replace(outcome_of(tested=False), trials=[])
    run(tmp_path, outcome)
    run(tmp_path, replace(outcome, model=replace(outcome.model, scorer=Bilinear(matrix=torch.eye(5)))))
    assert [path.name for path in (tmp_path / "figures").iterdir()] == ["nearest_seen_1.jpg"]


def test_a_run_that_fails_before_training_leaves_the_earlier_one(tmp_path):
    run(tmp_path, steps=range(2))
    with RunFolder(tmp_path) as output:
        output.report(Progress("extract", 1, 9))
    assert len(curve(tmp_path, "solve/objective")) == 2


def test_ctrl_c_among_the_figures_leaves_the_results(tmp_path, monkeypatch):
    def interrupt(figure):
        raise KeyboardInterrupt

    monkeypatch.setattr(canvas, "png", interrupt)
    outcome = outcome_of()
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, outcome)
    assert json.loads((tmp_path / "results.json").read_bytes())["accuracy"] == outcome.results["accuracy"]


def test_a_full_disk_leaves_only_whole_files_and_one_warning(tmp_path, caplog):
    outcome = outcome_of()
    with files_no_larger_than(5000), pytest.raises(OSError, match=r"cross_validation\.png"):
        run(tmp_path, outcome, steps=range(200))
    assert len([record for record in caplog.records if "TensorBoard" in record.message]) == 1
    assert not list((tmp_path / "figures").iterdir())
    assert json.loads((tmp_path / "results.json").read_bytes())["format_version"] == 1
    assert 50 < len(curve(tmp_path, "solve/objective")) < 200


def test_other_ranks_write_nothing(tmp_path, monkeypatch, capsys):
    outcome = outcome_of()
    monkeypatch.setattr(ranks, "index", lambda: 1)
    run(tmp_path, outcome, steps=range(2))
    assert not list(tmp_path.iterdir())
    assert not capsys.readouterr().out


def test_results_are_strict_json_whatever_they_hold(tmp_path):
    outcome = replace(outcome_of(tested=False), trials=[])
    outcome.results.update(gap=float("nan"), per_class_accuracy={"caf\udce9": 1.0})
    run(tmp_path, outcome)
    stored = json.loads((tmp_path / "results.json").read_text(encoding="utf-8"))
    assert (stored["gap"], stored["per_class_accuracy"]) == (None, {"caf\udce9": 1.0})


def test_the_summary_says_what_was_not_measured():
    text = summarize(results_of(accuracy=None, cross_validation=None, validation=None))
    assert "no unseen class has images" in text
    assert "skipped" in text


def test_the_summary_has_the_certificate_and_each_scenario():
    text = summarize(results_of(objective=0.25, gap=5e-4, ranking=ranking(10)))
    assert "0.25, duality gap 5.0e-04" in text
    assert text.splitlines()[-2].split() == ["2-hop", "10.0", "20.0", "7.0"]
