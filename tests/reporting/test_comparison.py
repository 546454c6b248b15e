import os

import pytest

from synczsl.cli.hydra_configs import default_config
from synczsl.reporting.comparison import find_runs, group_runs
from synczsl.reporting.report_plots import _bars, cross_validated_top, draw_plots, lines, relative_lines
from tests.reporting.helpers import results_of, save_runs


def grouped(folder, *runs):
    return group_runs(find_runs([save_runs(folder, *runs)], default_config))


def test_splits_and_seeds_share_a_row_though_suns_differ_by_a_class(tmp_path):
    first = results_of("dataset=sun", seen_classes=145)
    second = results_of("dataset=sun", "dataset.split=9", "seed=1", "device=cpu", seen_classes=146)
    keys, (group,) = grouped(tmp_path, first, second)
    assert (keys, len(group.results)) == (["method"], 2)


@pytest.mark.parametrize(
    ("override", "key"),
    [
        ("loss=struct", "loss"),
        ("loss.lam=1e-3", "loss.lam"),
        ("semantic.sigma=[1,2]", "semantic.sigma"),
        ("phantom.start=kmeans", "phantom.start"),
        ("tune=samplewise", "tune"),
        ("solver.tolerance=0.1", "solver.tolerance"),
        ("dataset.crop=false", "dataset.crop"),
        ("dataset.split=0", "dataset.splits"),
        ("loss._target_=mine.Loss", "loss._target_"),
    ],
)
@pytest.mark.slow
def test_any_other_difference_makes_a_row_and_is_named_once(tmp_path, override, key):
    keys, groups = grouped(tmp_path, results_of("dataset=cub"), results_of("dataset=cub", override, "seed=1"))
    assert (keys, len(groups)) == (["method", key], 2)


def test_a_folder_whose_classes_changed_is_not_averaged(tmp_path):
    keys, _ = grouped(tmp_path, results_of(), results_of("seed=1", seen_classes=100))
    assert keys == ["method", "seen_classes"]


def test_a_methods_or_a_data_sets_own_options_add_no_column(tmp_path):
    runs = results_of("dataset=cub"), results_of("dataset=sun", "method=eszsl", seen_classes=100)
    assert grouped(tmp_path, *runs)[0] == ["method"]


def test_a_repeated_run_counts_once_and_the_newest_wins(tmp_path, caplog):
    save_runs(tmp_path, results_of(accuracy=1), results_of(accuracy=2))
    os.utime(tmp_path / "1" / "results.json", (0, 0))
    assert [run.results["accuracy"] for run in find_runs([tmp_path, tmp_path / "0"], default_config)] == [1]
    assert len(caplog.records) == 1


def test_lines_join_the_runs_that_differ_in_x_alone(tmp_path):
    cells = [("ovo", 1.0, 50), ("ovo", 0.5, 40), ("cs", 0.5, 10), ("cs", 0.2, 5)]
    runs = [results_of(f"loss={loss}", f"phantom.ratio={x}", accuracy=y) for loss, x, y in cells]
    _, groups = grouped(tmp_path, *runs)
    assert lines(groups, "phantom.ratio")["glyphs: SynC (cs)"] == {0.2: (5, None), 0.5: (10, None)}
    assert relative_lines(groups) == {"glyphs: SynC (ovo)": {0.5: (80, None), 1: (100, None)}}


def test_conses_line_has_each_given_t_and_the_cross_validated_one_stands_apart(tmp_path):
    cells = [(10, 37), (1, 30), ("null", 36)]
    runs = [results_of("method=conse", f"method.top={top}", accuracy=y) for top, y in cells]
    _, groups = grouped(tmp_path, *runs, results_of("method=eszsl"))
    assert lines(groups, "method.top") == {"glyphs: ConSE": {1: (30, None), 10: (37, None)}}
    assert cross_validated_top(groups) == {"glyphs: ConSE, T cross-validated": 36}
    assert draw_plots(groups)["conse_top.png"].startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("overrides", "changed"),
    [
        ("dataset=cub seed=3 device=cpu", {}),
        ("method=sync_plus phantom=bilevel phantom.ratio=0.2", {"phantom": "bilevel", "phantom.ratio": 0.2}),
        ("method=sync_struct loss.squared=true", {"loss": "struct", "loss.squared": True}),
        ("method=exemplar method.ridge=1 loss=cs", {"method.ridge": 1}),
        (
            "tune=samplewise semantic=binary refit=true",
            {"tune": "samplewise", "semantic": "binary", "refit": True},
        ),
        (
            "dataset=cub dataset.split=1 dataset.crop=false",
            {"dataset.splits": "rotating", "dataset.crop": False},
        ),
        ("dataset=folder dataset.path=birds +method.extra=2", {"method.extra": 2}),
        ("features=timm features.name=vit features.crop=96", {"features": "stored", "features.crop": 96}),
    ],
)
def test_a_lone_run_is_labelled_by_all_that_it_changed(tmp_path, overrides, changed):
    _, (group,) = grouped(tmp_path, results_of(*overrides.split()))
    assert {key: value for key, value in group.settings.items() if key != "method"} == changed


@pytest.mark.parametrize(("repeats", "keys"), [(2, ["method"]), (1, ["method", "tune.repeats"])])
def test_the_first_releases_results_are_compared_with_its_own_defaults(tmp_path, repeats, keys):
    old = results_of(f"tune.repeats={repeats}", "~tune.criterion", "~calibrate", "~refit")
    old["config"]["method"]["_target_"] = "synczsl.training.sync.SynC"
    old["config"]["dataset"]["_target_"] = "synczsl.data.glyphs.load_glyphs"
    del old["validation"]
    assert grouped(tmp_path, old)[0] == keys


def bar_texts(folder, *commands):
    """Each panel's title, with its bars' labels. The runs are given best first."""
    runs = [results_of(*command.split(), accuracy=50 - place) for place, command in enumerate(commands)]
    return {
        axes.get_title().replace("\n", " "): [text.get_text() for text in axes.get_yticklabels()]
        for axes in _bars(grouped(folder, *runs)[1]).axes
    }


def test_a_sweeps_bars_name_what_was_swept_and_the_title_what_is_shared(tmp_path):
    sweep = [f"loss=struct tune.folds=3 loss.lam={lam}" for lam in (0.1, "null")]
    assert bar_texts(tmp_path, *sweep) == {
        "glyphs: SynC (struct, tune.folds=3)": ["loss.lam=0.1", "loss.lam=auto"]
    }


def test_each_data_sets_bars_are_compared_among_themselves(tmp_path):
    runs = "tune.folds=3", "tune.folds=3 method=eszsl", "dataset=cub loss=cs"
    assert bar_texts(tmp_path, *runs) == {"glyphs: tune.folds=3": ["SynC", "ESZSL"], "cub: SynC (cs)": [""]}


def without_each_key(config):
    for key, value in config.items():
        yield key, {name: x for name, x in config.items() if name != key}
        for inner, group in without_each_key(value) if isinstance(value, dict) else ():
            yield f"{key}.{inner}", config | {key: group}


def test_a_run_that_lacks_any_key_is_pooled_with_one_that_has_its_default(tmp_path):
    """So no key that a later release adds can split a row."""
    today = results_of("dataset=folder", "method=sync_plus", "semantic=clip", "features=clip")
    naming = ("_target_", "dataset", "method", "features", "features.library")  # They say whose defaults.
    lacking = [config for key, config in without_each_key(today["config"]) if not key.endswith(naming)]
    runs = [today | {"config": x, "run": today["run"] | {"seed": seed}} for seed, x in enumerate(lacking, 1)]
    _, (group,) = grouped(tmp_path, today, *runs)
    assert len(group.results) == len(runs) + 1 > 50


def test_a_users_own_method_is_given_no_other_methods_keys(tmp_path):
    mine = results_of()
    mine["run"]["method"], mine["config"]["method"] = "mine", {"_target_": "mine.Mine"}
    _, groups = grouped(tmp_path, mine, results_of("loss.lam=0.5"))
    assert ["loss.lam" in group.settings for group in groups] == [False, True]


def test_a_bar_names_every_change_of_its_own_run_and_no_others(tmp_path):
    changes = ["phantom.ratio=0.2", "phantom.rounds=3", "solver.tolerance=0.01", "tune.folds=3"]
    runs = results_of("method=sync_plus", "phantom=bilevel", *changes), results_of("method=eszsl", accuracy=9)
    long, plain = (text.get_text() for text in _bars(grouped(tmp_path, *runs)[1]).axes[0].get_yticklabels())
    assert plain == "ESZSL"
    assert all(change in long for change in ["bilevel", *changes])
