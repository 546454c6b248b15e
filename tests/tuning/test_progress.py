from unittest import mock

from synczsl.methods import SynC
from synczsl.methods.sync.phantoms import FixedPhantoms
from synczsl.training.method import Context
from synczsl.tuning.tuner import Tuner
from tests.problems import zero_shot


def select(method):
    reports, seen = [], zero_shot().seen
    stages, context = method.stages(seen.class_count, 1), Context(report=reports.append)
    with mock.patch.object(SynC, "fit", autospec=True, side_effect=SynC.fit) as fit:
        return Tuner(folds=2, repeats=1).select(stages, seen, context), reports, fit.call_count


def test_the_total_of_given_lists_is_exact_over_all_stages():
    selection, reports, fits = select(SynC(phantom=FixedPhantoms(0.5), lam=[1e-2, 1e-3], sigma=[1, 2, 4]))
    assert {each.total for each in reports} == {fits} == {2 * (2 * 3 + 3)}
    first, last = (trial for trial in selection.trials if trial.chosen)
    assert (first.simplified, last.simplified, last.accuracy) == (True, False, selection.score)


def test_an_estimated_total_is_never_passed_and_ends_at_the_fits_made():
    _, reports, fits = select(SynC(sigma=1))
    assert reports[0].total == 2 * 16
    assert all(each.step <= each.total for each in reports)
    assert reports[-1].step == reports[-1].total == fits
