import math
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from synczsl.errors import InputError
from synczsl.training.grid import axis, powers
from synczsl.training.method import Stage
from synczsl.tuning.cross_validation import classwise, samplewise
from synczsl.tuning.search import MOST_WIDENINGS, is_past_peak
from synczsl.tuning.search import search as grid_search
from synczsl.tuning.tuner import Tuner

SIZES = st.lists(st.integers(1, 9), min_size=5, max_size=20)


def search(score, *stages):
    """The chosen hyper-parameters and their score, with every trial."""
    stages = [Stage(None, axes) for axes in stages]
    best, trials = grid_search(stages, lambda _, tries: [score(**each) for each in tries])
    *_, last = (trial for trial in trials if trial.chosen)
    assert last.hyperparameters == best
    return SimpleNamespace(hyperparameters=best, score=last.score, trials=trials)


def along_path(scores):
    lam = axis("loss.lam", None, powers(2, 0, 1 - len(scores)), is_path=True)
    return search(lambda lam: scores[round(-math.log2(lam))], [lam])


def test_a_path_goes_through_an_early_dip_to_the_real_peak_and_stops_past_it():
    selection = along_path([50, 49, 48.5, 48, 48.2, 49, 49.5, 52, 54, 53, 52, 51, 50, 49])
    assert (selection.hyperparameters, selection.score) == ({"lam": 2**-8}, 54)
    assert len(selection.trials) == 11


def test_a_path_outlasts_a_wobble_but_not_a_long_plateau():
    selection = along_path([1, 2, 3, 4, 5, 6, 7, 6.9, 6.8, 8, 7.9, 7.9, 7.9, 7.9, 7.9, 7.9])
    assert (selection.score, len(selection.trials)) == (8, 13)


def test_a_path_ends_where_it_goes_flat_but_outlasts_a_flat_start():
    assert len(along_path([1, 2, 3, 4, 5, 6, *[7] * 11]).trials) == 9
    assert along_path([*[1] * 9, 2, 3, 2, 1, 1]).score == 3
    assert len(along_path([100] * 16).trials) == 11


def test_a_path_of_low_scores_goes_on_while_it_rises():
    """With hundreds of classes, a likelihood moves by hundredths of a point."""
    scores = [0.5, 0.52, 0.54, 0.56, 0.58, 0.6, 0.62, 0.64, 0.66, 0.68, 0.69, 0.6, 0.5, 0.4]
    assert along_path(scores).score == 0.69


def test_a_path_goes_on_where_its_rise_is_only_beginning():
    scores = [30 + 2.0 ** (step - 16) for step in range(16)]
    assert along_path([*scores, 29, 28]).score == scores[-1]


def test_one_clear_fall_of_a_smooth_criterion_ends_a_path():
    scores = [21.8, 29.3, 32.9, 35, 36.1, 36.7, 36.2]
    assert is_past_peak(scores, is_smooth=True)
    assert not is_past_peak(scores)
    assert not is_past_peak([*scores[:-1], 36.6], is_smooth=True)


def test_a_users_list_is_searched_whole_and_never_widened(caplog):
    lam = axis("loss.lam", powers(2, 0, -11), [], is_path=True)
    selection = search(lambda lam: lam, [lam])
    assert (len(selection.trials), selection.hyperparameters) == (12, {"lam": 1})
    assert "The best loss.lam, 1, is on the edge" in caplog.text


@pytest.mark.parametrize("peak", [32, 1 / 8])
def test_a_default_grid_widens_to_a_peak_beyond_either_edge(caplog, peak):
    selection = search(lambda x: -abs(math.log(x / peak)), [axis("m.x", None, [1, 2, 4])])
    assert selection.hyperparameters == {"x": peak}
    assert not caplog.records


def test_a_plateau_at_an_edge_is_neither_widened_nor_warned_of(caplog):
    selection = search(lambda x: 50 - 0.1 / x, [axis("m.x", None, [1, 2, 4])])
    assert len(selection.trials) == 3
    assert not caplog.records


def test_widening_gives_up_with_a_warning(caplog):
    assert search(lambda x: x, [axis("m.x", None, [1, 2, 4])]).score == 4 * 2**MOST_WIDENINGS
    assert "on the edge" in caplog.text


def test_a_natural_limit_is_no_edge(caplog):
    assert search(lambda x: x, [axis("m.x", None, [0, 0.5, 1], within=(0, 1))]).score == 1
    assert not caplog.records


def test_a_tie_goes_to_the_starting_value(caplog):
    selection = search(lambda x: 50 + 1e-9 * x, [axis("m.x", None, powers(2, 0, 6), start=4)])
    assert (selection.hyperparameters, len(selection.trials)) == ({"x": 4}, 7)
    assert not caplog.records


def test_a_later_stage_holds_the_earlier_winner_still():
    first, second = axis("m.x", [1, 2, 3, 4, 5], []), axis("m.y", [1, 2, 3, 4, 5], [])
    selection = search(lambda x, y: -abs(x - 2) - abs(y - 4), [first], [second])
    assert selection.hyperparameters == {"x": 2, "y": 4}
    assert {trial.hyperparameters["x"] for trial in selection.trials if trial.stage} == {2}


@pytest.mark.parametrize(
    "setting", [0, -1, math.nan, math.inf, True, "big", [], [1, 0], [[1]], pytest.param(10**400, id="huge")]
)
def test_a_bad_value_is_named(setting):
    with pytest.raises(InputError, match=r"loss\.lam must be a positive number"):
        axis("loss.lam", setting, [1])


@given(SIZES, st.integers(2, 5), st.integers(0, 99))
def test_classwise_folds_share_no_class_and_are_even(sizes, count, seed):
    labels = np.repeat(range(len(sizes)), sizes)
    pairs = set(zip(labels, classwise(labels, count, seed), strict=True))
    assert len(pairs) == len(sizes)
    assert np.ptp(np.bincount([fold for _, fold in pairs], minlength=count)) <= 1


@given(SIZES, st.integers(2, 5), st.integers(0, 99))
def test_samplewise_folds_deal_every_class_evenly(sizes, count, seed):
    labels = np.random.default_rng(0).permutation(np.repeat(range(len(sizes)), sizes))
    folds = samplewise(labels, count, seed)
    assert all(np.ptp(np.bincount(folds[labels == c], minlength=count)) <= 1 for c in range(len(sizes)))


@pytest.mark.parametrize(
    ("scheme", "labels", "message"),
    [
        ("classwise", range(9), "Set tune.folds=4"),
        ("classwise", range(3), "Use tune=samplewise"),
        ("samplewise", [0, 0, 0, 0, 0, 1], "1 in the smallest class"),
    ],
)
def test_too_little_for_the_folds_names_a_way_out(scheme, labels, message):
    with pytest.raises(InputError, match=message):
        Tuner(scheme, folds=5).partitions(np.array(labels), 0)
