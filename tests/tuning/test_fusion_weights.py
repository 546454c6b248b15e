import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

from synczsl.tuning.fusion_weights import Episode, Term, estimate, fit_weights, held_out_samples


def two_class_episode(count=200):
    """Class 0 is trained and class 1 held out, with as many samples each. The last term marks class 0."""
    random = np.random.default_rng(0)
    labels = np.arange(count) % 2
    scores = random.normal(size=(count, 2, 3))
    scores[range(count), labels] += [1.0, 0.4, 0]
    scores[:, :, 2] = [1, 0]
    return Episode(torch.tensor(scores), torch.tensor(labels), torch.tensor([True, False]), np.arange(count))


def test_with_two_classes_the_weights_are_those_of_logistic_regression():
    episode = two_class_episode()
    leads = (episode.scores[:, 1] - episode.scores[:, 0]).numpy()
    expected = LogisticRegression(C=0.5, fit_intercept=False, tol=1e-10).fit(leads, episode.labels).coef_[0]
    found = fit_weights([episode], [Term(name, 0, 2, None) for name in "abc"], 200, unseen_count=0)
    assert found == pytest.approx(expected, abs=2e-3)


def test_bounds_and_an_infinite_precision_hold():
    episode = two_class_episode()
    episode.scores[:, :, 1] *= -1
    found = fit_weights([episode], [Term("a", 0.3, math.inf), Term("b", 0, 1), Term("c", 0, 1, None)], 200, 0)
    assert found[:2].tolist() == [0.3, 0]


def test_each_side_gets_half_of_the_prior_up_to_a_limit():
    terms, episodes = [Term(name, 0, 2, None) for name in "abc"], [two_class_episode()]
    even, twice, far_more = (fit_weights(episodes, terms, 200, unseen)[-1] for unseen in (2, 4, 2000))
    assert (twice - even, far_more - even) == pytest.approx((math.log(2), math.log(4)))


@given(st.lists(st.integers(1, 7), min_size=2, max_size=23), st.integers(0, 9))
def test_two_classes_always_train_and_a_lone_sample_goes_only_with_its_class(sizes, seed):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    for held_out in held_out_samples(labels, 5, 10, seed):
        trained = len(set(labels[~held_out]))
        assert trained == len(sizes) - min(max(round(len(sizes) / 5), 2), len(sizes) - 2)


def test_an_estimate_counts_classes_that_have_no_samples_as_rivals():
    labels = torch.arange(40) % 4
    scores = torch.nn.functional.one_hot(labels, 5).double()[..., None]
    scores[labels == 3, 4] = 2
    found = estimate(
        [Episode(scores, labels, torch.tensor([True, True, False, False]), np.arange(40))], [np.ones(1)]
    )
    assert (found.seen, found.unseen, found.by_seen_class) == (100, 50, {0: 100, 1: 100})
