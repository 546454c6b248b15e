from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from sklearn.metrics import brier_score_loss

from synczsl.methods import ESZSL
from synczsl.model.scorer import Bilinear
from synczsl.tuning.calibration import HeldOutScores, fit_inverse_temperature
from tests.problems import zero_shot


def drawn(inverse_temperature, hopeless=0):
    """Labels drawn from softmax(t · scores); the first few are the least likely class instead."""
    generator = torch.Generator().manual_seed(0)
    scores = 2 * torch.randn(4000, 10, generator=generator)
    labels = (inverse_temperature * scores).softmax(1).multinomial(1, generator=generator)[:, 0]
    labels[:hopeless] = scores[:hopeless].argmin(1)
    return HeldOutScores(scores, labels)


def test_the_brier_score_is_scikit_learns():
    scores, labels = drawn(1)
    scores, labels, weights = scores[:, :2], labels % 2, 1 / np.bincount(labels % 2)[labels % 2]
    expected = 2 * brier_score_loss(labels, (3 * scores).softmax(1)[:, 1], sample_weight=weights)
    assert HeldOutScores(scores, labels).brier_score(3) + 1 == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("hopeless", [0, 80])
def test_the_temperature_that_drew_the_labels_is_found_despite_hopeless_samples(hopeless):
    assert fit_inverse_temperature([drawn(2, hopeless)]) == pytest.approx(2, rel=0.1)


@dataclass(frozen=True)
class LouderAtTheEnd(ESZSL):
    def fit(self, seen, hyper, context):
        fit = super().fit(seen, hyper, context)
        return replace(fit, scorer=Bilinear(matrix=fit.scorer.matrix * (1 if context.is_fold else 50)))


def test_the_temperature_follows_a_final_model_whose_scores_have_another_scale():
    problem, given = zero_shot(30, 4), {"gamma": 2**-8, "lam": 0.1}
    plain, loud = (problem.train(kind(**given), folds=5) for kind in (ESZSL, LouderAtTheEnd))
    assert 50 * loud.inverse_temperature == pytest.approx(plain.inverse_temperature, rel=0.3)
