"""Every experiment config at a small size, and the report that is made of it."""

import pytest

from synczsl.runtime.configs import choices
from tests.cli.commands import FEW_CANDIDATES, QUICK, results_in, synczsl, write_clip_folder

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("few_episodes")]

FIXED = [*QUICK, "solver.tolerance=0.05", "tune.tolerance=0.2", "tune.repeats=1"]
GLYPHS = ["dataset=glyphs", "dataset.classes=16", "dataset.images_per_class=3"]
# What to shrink, and the number of runs that should follow.
SMALL = {
    "base_to_new": (["seed=0"], 5),
    "bilevel": (["phantom.gamma=1", "phantom.rounds=1"], 2),
    "few_phantoms": (["phantom.ratio=0.2,1.0", "method=sync"], 4),
    "ablation": (FEW_CANDIDATES, 8),
    "classifier_pca": (["tune.folds=0", "loss.lam=1e-2,1e-3,1e-4"], 3),
    "conse_top": (["method.top=null,1,5"], 3),
    "features": ([*GLYPHS, "features=gradients", "method=conse,sync_cs"], 2),
    "generalized": ([], 6),
    "imagenet": ([], 3),
    "learned_metric": (["++phantom.rounds=1", "phantom=metric"], 1),
    "learned_phantoms": (["phantom=learned", "phantom.rounds=1"], 2),
    "main": ([], 12),
    "phantom_count": ([], 8),
    "seen_classes": (["classes.unseen=4", "classes.seen=8,16", "seed=0,1"], 4),
    "semantic_spaces": ([], 4),
    "sun10": ([], 3),
    "tuning": ([], 2),
    "unseen_classes": (["classes.seen=10", "classes.unseen=4,8", "seed=0,1"], 4),
}
DRAWN = ("main", "bilevel", "features")  # The other experiments' runs would draw the same figures.


@pytest.mark.parametrize("experiment", choices("experiment"))
def test_the_experiment_runs_and_is_reported(experiment, small, tmp_path, request):
    if experiment not in DRAWN:
        request.getfixturevalue("no_figures")
    own, count = SMALL[experiment]
    if experiment == "base_to_new":
        small = write_clip_folder(tmp_path / "clip")
    overrides = {text.split("=")[0]: text for text in [*([] if GLYPHS[0] in own else small), *FIXED, *own]}
    synczsl("train", f"experiment={experiment}", *overrides.values(), f"hydra.sweep.dir={tmp_path / 'sweep'}")
    runs = [results_in(file.parent) for file in tmp_path.glob("sweep/*/results.json")]
    assert len(runs) == count
    assert all(run["run"]["experiment"] == experiment and run["accuracy"] > 0 for run in runs)
    synczsl("report", tmp_path / "sweep", "--out", tmp_path / "report")
    assert {".md", ".csv", ".tex"} <= {file.suffix for file in (tmp_path / "report").iterdir()}
