import csv
import json
import subprocess
import sys

import pytest

from synczsl.cli.data_commands import report
from synczsl.errors import InputError
from tests.conftest import REPO
from tests.reporting.helpers import ranking, results_of, save_runs


def csv_rows(folder):
    return list(csv.DictReader((folder / "report.csv").read_text(encoding="utf-8").splitlines()))


def plots(folder):
    return {path.stem for path in folder.glob("*.png")}


def test_a_sweep_becomes_means_and_deviations_with_data_sets_as_columns(tmp_path, capsys):
    runs = [results_of("dataset=cub", f"dataset.split={n}", accuracy=50 + 2 * n) for n in range(3)]
    report([str(save_runs(tmp_path, *runs, results_of("dataset=awa", accuracy=41)))])
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert lines[1:3] == [
        ["method", "cub", "(dataset.splits=rotating)", "awa"],
        ["sync", "52.0", "±", "2.0", "41.0"],
    ]
    out = tmp_path / "report"
    found = [(row["runs"], row["accuracy"], row["accuracy_std"]) for row in csv_rows(out)]
    assert found == [("3", "52.0", "2.0"), ("1", "41.0", "")]
    assert "| 52.0 ± 2.0 |" in (out / "report.md").read_text(encoding="utf-8")
    assert r"& 52.0 $\pm$ 2.0 &" in (out / "report.tex").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("key", "values", "plot"),
    [
        ("phantom.ratio", (0.5, 1), "phantom_ratio phantom_accuracy"),
        ("classes.seen", (50, 100), "seen_classes"),
        ("classes.unseen", (10, 50), "unseen_classes"),
        ("loss.lam", (1e-3, 1e-6), "components"),
    ],
)
@pytest.mark.slow
def test_a_plot_is_drawn_when_its_setting_varies(tmp_path, key, values, plot):
    report([str(save_runs(tmp_path, *(results_of(f"{key}={value}") for value in values)))])
    assert plots(tmp_path / "report") == {"accuracy", *plot.split()}


@pytest.mark.parametrize("tune", ["classwise", "samplewise"])
@pytest.mark.parametrize("is_stored", [True, False])  # Earlier releases did not store among_seen.
def test_a_note_warns_where_rows_were_cross_validated_differently(tmp_path, capsys, tune, is_stored):
    runs = results_of(), results_of(f"tune={tune}", "method=sync_plus", accuracy=None)
    if is_stored:
        runs[1]["validation"]["among_seen"] = tune == "samplewise"
    report([str(save_runs(tmp_path, *runs))])
    printed = " ".join(capsys.readouterr().out.split())
    assert ("does not rank them" in printed) == (tune == "samplewise")


def test_ranking_and_generalized_metrics_are_reported_and_stale_plots_go(tmp_path, capsys):
    point = {"seen": 60, "unseen": 30, "harmonic_mean": 40}
    generalized = {"calibrated": point, "uncalibrated": point | {"harmonic_mean": 5}, "area": 33}
    runs = results_of(ranking=ranking(10), generalized=generalized), results_of("method=dap", accuracy=None)
    out = tmp_path / "out"
    report([str(save_runs(tmp_path, *runs)), "--out", str(out)])
    first, second = csv_rows(out)
    names = ("harmonic_mean", "uncalibrated_harmonic_mean", "area", "scenarios/all/hit@5")
    assert [float(first[name]) for name in names] == [40, 5, 33, 20]
    assert (second["accuracy"], second["cross_validation"]) == ("", "40.0")
    printed = capsys.readouterr().out
    assert "pure 3-hop" in printed
    assert "all classes compete" in printed
    assert plots(out) == {"breakdown"}
    report([str(tmp_path / "1"), "--out", str(out)])
    assert not plots(out)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("{", "not valid JSON"),
        ("[]", "no format_version"),
        ('{"format_version": 1}', "lacks the key 'run'"),
        ({"format_version": 2}, "format version 2"),
        ({"accuracy": "high"}, "accuracy is 'high'"),
        ({"ranking": [1]}, "damaged"),
        ({"config": None}, "damaged"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(tmp_path, change, cause):
    text = change if isinstance(change, str) else json.dumps({"format_version": 1} | results_of() | change)
    (tmp_path / "results.json").write_text(text)
    with pytest.raises(InputError, match=rf"results\.json.*{cause}"):
        report([str(tmp_path)])


def test_a_wrong_folder_is_named(tmp_path):
    with pytest.raises(InputError, match="absent does not exist"):
        report([str(tmp_path / "absent")])
    with pytest.raises(InputError, match=r"holds no results\.json"):
        report([str(tmp_path)])
    with pytest.raises(InputError, match="is a file"):
        report([str(save_runs(tmp_path, results_of())), "--out", str(tmp_path / "0" / "results.json")])


@pytest.mark.slow
def test_help_needs_nothing_heavy_and_a_report_no_torch(tmp_path):
    script = """import sys
from synczsl.cli.data_commands import report
assert not {"numpy", "matplotlib", "hydra"} & set(sys.modules)
report(sys.argv[1:])
assert "torch" not in sys.modules"""
    subprocess.run([sys.executable, "-c", script, save_runs(tmp_path, results_of())], check=True, cwd=REPO)
    assert len(csv_rows(tmp_path / "report")) == 1
