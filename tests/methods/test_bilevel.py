from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import log_softmax

from synczsl import ZeroShotClassifier
from synczsl.evaluation.evaluate import evaluate
from synczsl.methods import SynC
from synczsl.methods.sync.phantoms import FixedPhantoms, LearnedMetric, LearnedPhantoms
from synczsl.methods.sync.problem import Problem
from synczsl.solvers.proximal import adam_step
from synczsl.training.method import Context
from synczsl.training.similarity import plain_geometry
from tests.problems import LOSSES, arrays, seen_classes, unit, zero_shot
from tests.solvers import oracle

pytestmark = pytest.mark.usefixtures("few_episodes")

HYPER = {"lam": 2**-8, "sigma": 1.0, "eta": 0.01, "gamma": 0.1}
OVO, EXACT = LOSSES["ovo"], Context(tolerance=1e-10)


def objective_of(phantom, seen, **recipe):
    problem = Problem(seen, plain_geometry(seen), OVO, HYPER, **recipe)
    return replace(phantom, bilevel=True).objective(problem, EXACT)


def train(phantom, seen, **hyper):
    """The fit, and each round's figures."""
    reports = []
    method = SynC(OVO, replace(phantom, bilevel=True))
    fit = method.fit(seen, HYPER | hyper, replace(EXACT, report=reports.append))
    return fit, [report.values for report in reports if report.stage == "round"]


@pytest.mark.parametrize("evenness", [0, 1])
def test_an_episode_scores_hidden_rows_by_classifiers_made_of_the_kept_classes_alone(evenness):
    seen = seen_classes(torch.float64, classes=15)
    x, labels, a = arrays(seen)
    objective = objective_of(LearnedPhantoms(0.4), seen, ridge=0.2, evenness=evenness)
    state, episode = objective.start.state, objective.episodes.draw(1)
    hidden, kept, blur = episode
    assert (len(hidden), sorted(hidden + kept)) == (5, list(range(15)))

    b, m = state["variable"].numpy() @ a, oracle.median(a)
    s, k = oracle.similarities(a, b, m), oracle.similarities(b, b, m)
    weights = oracle.optimum("ovo", x, labels, a, HYPER["lam"])[1][kept]
    bases = np.linalg.solve(s[kept].T @ s[kept] + 0.2 * (k.trace() - 1) / 6 * k.T, s[kept].T @ weights)
    made = oracle.similarities(a[hidden] + blur.numpy(), b, m) @ bases - (s[kept] @ bases).mean(0)
    rows = np.isin(labels, hidden)
    scores = x[rows] @ (unit(made) if evenness else made).T * float(state["log_sharpness"].exp())
    own = np.array([hidden.index(label) for label in labels[rows]])
    loss, accuracy = objective.on_hidden(state, episode)
    assert float(loss) == pytest.approx(-log_softmax(scores, axis=1)[range(len(own)), own].mean(), rel=1e-3)
    assert float(accuracy) == pytest.approx(100 * np.mean(scores.argmax(1) == own))


@pytest.mark.parametrize("phantom", [LearnedPhantoms(0.5), LearnedPhantoms(1.5), LearnedMetric()])
def test_the_loss_has_the_gradient_of_finite_differences_in_all_that_is_learned(phantom):
    objective = objective_of(phantom, seen_classes(torch.float64, classes=10), evenness=1.2)
    state, episode = objective.start.state, objective.episodes.draw(1)
    leaves = [tensor.clone().requires_grad_() for tensor in state.values()]

    def loss(*tensors):
        return objective.on_hidden(dict(zip(state, tensors, strict=True)), episode)[0]

    assert torch.autograd.gradcheck(loss, leaves, eps=1e-4, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("phantom", [LearnedPhantoms(0.2), LearnedMetric(0.2, rounds=10)])
@pytest.mark.slow
def test_the_rounds_lower_the_loss_and_report_what_moves(phantom):
    seen = seen_classes(classes=30, width=16, attributes=12)
    fit, (start, *rounds) = train(phantom, seen)
    assert {"outer_loss", "held_out_accuracy", "sigma", "ridge"} <= set(rounds[0])
    assert ("beta_sparsity" in rounds[0]) == isinstance(phantom, LearnedPhantoms)
    assert (start["sigma"], start["ridge"]) == pytest.approx((1, 0.3))
    assert fit.metrics["sigma"] == rounds[-1]["sigma"] != pytest.approx(1, rel=0.01)
    assert fit.metrics["ridge"] == rounds[-1]["ridge"] != start["ridge"]

    objective = objective_of(phantom, seen)

    def mean_loss(state):
        return np.mean([objective.on_hidden(state, objective.episodes.draw(n))[0] for n in range(500, 540)])

    state = objective.start.state
    for number in range(1, 11):
        state = objective.round(state, number, EXACT).state
    assert mean_loss(state) < 0.95 * mean_loss(objective.start.state)


def test_the_last_bases_have_the_learned_ridge_and_the_optimum_of_the_learned_graph():
    seen = seen_classes(torch.float64, classes=10)
    fit, _ = train(LearnedPhantoms(0.4, rounds=2), seen)
    a, b = seen.embeddings.numpy(), fit.scorer.phantoms.numpy()
    width = fit.metrics["sigma"] * oracle.median(a)
    s, k = oracle.similarities(a, b, width), oracle.similarities(b, b, width)
    best, weights = oracle.optimum("ovo", *arrays(seen), HYPER["lam"], s)
    bases = np.linalg.solve(s.T @ s + fit.metrics["ridge"] * (k.trace() - 1) / 4 * k.T, s.T @ weights)
    assert fit.metrics["objective"] == pytest.approx(best)
    np.testing.assert_allclose(fit.scorer.bases, bases, atol=2e-3)


def test_eta_leaves_exact_zeros():
    seen, phantom = seen_classes(classes=20, attributes=8), LearnedPhantoms(0.3)
    dense, sparse = (train(phantom, seen, eta=eta)[0].metrics["beta_sparsity"] for eta in (0, 1))
    assert dense == 0
    assert sparse > 1 / 3


@pytest.mark.slow
def test_few_learned_phantoms_beat_fixed_ones_on_unseen_classes():
    def accuracy(phantom, seed):
        problem = zero_shot(
            100, 20, width=8, attributes=30, noise=0.1, seed=seed
        )  # 8 of 30 directions matter.
        trained = problem.train(SynC(OVO, phantom, lam=2**-12, sigma=2), folds=0)
        return evaluate(problem.model(trained), problem.task, problem.features).results["accuracy"]

    learned, fixed = LearnedPhantoms(0.1, bilevel=True), FixedPhantoms(0.1)
    assert np.mean([accuracy(learned, seed) - accuracy(fixed, seed) for seed in range(3)]) > 5


@pytest.mark.slow
def test_on_few_classes_with_few_attributes_the_phantoms_are_not_thrown_off():
    def accuracy(phantom, seed):
        random, labels = np.random.default_rng(seed), np.repeat(range(24), 10)
        attributes = random.random((24, 6))
        rows = attributes[labels] @ random.normal(size=(6, 16)) + 0.5 * random.normal(size=(240, 16))
        options = {"ratio": 0.3, "shrinkage": 0.1, "power": 1, "balance": 0, "ridge": 1, "evenness": 1}
        settings = {"lam": 1e-4, "sigma": 1, "folds": 0, "calibrate": False, "options": options}
        model = ZeroShotClassifier("sync_plus", phantom=phantom, **settings)
        return model.fit(rows[:180], labels[:180], attributes).score(rows[180:], labels[180:])

    assert np.mean([accuracy("bilevel", seed) - accuracy("fixed", seed) for seed in range(5)]) > -0.05


def test_adam_steps_reach_the_lassos_optimum_with_its_zeros():
    target, point, moments = torch.tensor([2.0, -1.0, 0.3, -0.1]), torch.ones(4), {}
    for number in range(1, 401):
        point, moments = adam_step(point, point - target, moments, number, 0.1, l1_weight=0.5)
    assert point.tolist() == [pytest.approx(1.5, abs=1e-4), pytest.approx(-0.5, abs=1e-4), 0, 0]


def test_with_no_penalty_a_scalars_adam_steps_are_torchs():
    ours, moments, theirs = torch.tensor(3.0), {}, torch.tensor(3.0, requires_grad=True)
    optimizer = torch.optim.Adam([theirs], lr=0.1, betas=(0.9, 0.99))
    for number in range(1, 20):
        ours, moments = adam_step(ours, ours**3, moments, number, 0.1)
        theirs.grad = theirs.detach() ** 3
        optimizer.step()
    torch.testing.assert_close(ours, theirs.detach())
