import numpy as np
import pytest
import torch
from scipy.special import log_softmax
from scipy.stats import sem
from sklearn.metrics import recall_score

from synczsl.evaluation.metrics import best_inverse_temperature
from synczsl.methods import ESZSL
from synczsl.training.method import Context
from synczsl.tuning.cross_validation import SCHEMES
from synczsl.tuning.tuner import Tuner
from tests.problems import arrays, seen_classes, training_set

LABELS = np.repeat(range(12), 6)


def least_cross_entropy(scores, labels):
    """By brute force over the temperature, with every class counting the same."""
    smoothing, classes = 1 / (len(labels) + 1), scores.shape[1]
    targets = (1 - smoothing) * np.eye(classes)[labels] + smoothing / classes
    inverse_temperature = np.geomspace(1e-2, 1e3, 2000)[:, None, None] / scores.std()
    by_row = -(targets * log_softmax(inverse_temperature * scores, axis=2)).sum(2)
    return np.average(by_row, axis=1, weights=1 / np.bincount(labels)[labels]).min()


@pytest.mark.parametrize("lead", [0.5, 2, 50])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_the_cross_entropy_is_the_least_at_any_temperature_whatever_the_scale_and_the_blocks(lead, scale):
    random = np.random.default_rng(0)
    labels = random.choice(4, 50, p=[0.6, 0.3, 0.1, 0])
    scores = random.normal(size=(50, 4)) + lead * np.eye(4)[labels]
    blocks = list(zip(torch.tensor(scale * scores).split(20), torch.tensor(labels).split(20), strict=True))
    assert best_inverse_temperature(blocks)[1] == pytest.approx(least_cross_entropy(scores, labels), abs=1e-4)


def test_equal_scores_have_the_likelihood_of_chance():
    assert best_inverse_temperature([(torch.ones(6, 3), torch.arange(6) % 3)])[1] == pytest.approx(np.log(3))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_validation_is_that_of_a_plain_loop(scheme):
    seen, hyper, tuner = seen_classes(classes=9, noise=0.6), {"gamma": 0.01, "lam": 0.1}, Tuner(scheme, 3)
    (x, labels, a), entropies, recalls = arrays(seen), [], np.full((6, 9), np.nan)
    held_out = [folds == fold for folds in tuner.partitions(labels, 0) for fold in range(3)]
    for out, recall in zip(held_out, recalls, strict=True):
        kept, own = np.unique(labels[~out], return_inverse=True)
        rivals, truth = np.unique(labels[out], return_inverse=True)
        matrix = ESZSL().fit(training_set(x[~out], own, a[kept]), hyper, Context()).scorer.matrix.numpy()
        scores = x[out] @ (a[rivals] @ matrix).T
        recall[rivals] = 100 * recall_score(truth, scores.argmax(1), average=None)
        entropies.append(least_cross_entropy(scores, truth))

    found = tuner.select(ESZSL(**hyper).stages(9, 1), seen, Context()).validation
    assert found.accuracy == pytest.approx(np.nanmean(recalls))
    assert found.standard_error == pytest.approx(sem(np.nanmean(recalls, axis=0)))
    assert found.likelihood == pytest.approx(100 * np.exp(-np.mean(entropies)), abs=0.01)
    assert found.chance == pytest.approx(100 / 3 if scheme == "classwise" else 100 / 9)


@pytest.mark.parametrize("criterion", ["likelihood", "accuracy"])
def test_the_criterion_that_is_asked_for_chooses(criterion):
    seen, tuner, lams = seen_classes(classes=12, noise=0.5), Tuner(criterion=criterion), [1e-3, 0.03, 1, 30]

    def select(lam):
        return tuner.select(ESZSL(gamma=0.01, lam=lam).stages(12, 1), seen, Context())

    alone, searched = [getattr(select(lam).validation, criterion) for lam in lams], select(lams)
    assert [trial.score for trial in searched.trials] == pytest.approx(alone)
    assert getattr(searched.validation, criterion) == pytest.approx(max(alone))


def test_each_partition_deals_whole_classes_in_a_way_of_its_own():
    partitions = Tuner(folds=3, repeats=3).partitions(LABELS, 0)
    assert all(len(set(zip(LABELS, folds, strict=True))) == 12 for folds in partitions)
    assert len({frozenset(frozenset(LABELS[folds == k]) for k in range(3)) for folds in partitions}) == 3


def test_samplewise_partitions_put_every_class_in_every_fold():
    for folds in Tuner("samplewise", 3).partitions(LABELS, 0):
        assert len(set(zip(LABELS, folds, strict=True))) == 12 * 3


def test_few_classes_get_a_second_partition():
    assert [len(Tuner().partitions(np.arange(classes), 0)) for classes in (49, 50)] == [2, 1]
