import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from torch import nn

from synczsl.data.dataset import Descriptions
from synczsl.data.task import Task, by_description
from synczsl.methods.sync.phantoms import STARTS, starting_weights
from synczsl.model.classifier import unit_rows
from synczsl.model.graph import Graph
from synczsl.semantics.space import fit_space, median_distance
from tests.problems import CPU, METHODS, seen_classes, unit, zero_shot
from tests.solvers import oracle

EMBEDDINGS = seen_classes(classes=10, attributes=5).embeddings


def space_of(seen_count, **values):
    sources = {kind: Descriptions("abcd"[: len(v)], np.array(v, dtype=float)) for kind, v in values.items()}
    classes = next(iter(sources.values())).classes
    return fit_space(Task(classes, seen_count, sources, None, None, None, None), CPU)


def test_similarities_are_a_convex_mix_of_each_sources_softmax():
    a, b = EMBEDDINGS[:6], EMBEDDINGS[6:]
    graph = Graph(b, a.new_tensor([[2, 2, 0, 0, 0], [0, 0, 4, 4, 4]]), a.new_tensor([0.3, 0.7]))
    first, second = (
        oracle.similarities(a[:, :2], b[:, :2], 0.5),
        oracle.similarities(a[:, 2:], b[:, 2:], 0.25),
    )
    np.testing.assert_allclose(graph.similarities(a), 0.3 * first + 0.7 * second)


@pytest.mark.parametrize("count", [2, 6, 10, 17])
@pytest.mark.parametrize("start", STARTS)
def test_phantoms_start_distinct_and_at_unit_length_and_follow_the_seed(start, count):
    beta = starting_weights(EMBEDDINGS, count, start, 0)
    assert beta.shape == (count, 10)
    np.testing.assert_allclose((beta @ EMBEDDINGS).norm(dim=1), 1)
    assert len(beta.unique(dim=0)) == count
    assert torch.equal(beta, starting_weights(EMBEDDINGS, count, start, 0))


def test_from_s_phantoms_on_the_first_are_the_seen_classes():
    beta = starting_weights(EMBEDDINGS, 14, "auto", 0)
    np.testing.assert_allclose(beta[:10], np.eye(10))
    assert (beta[10:].count_nonzero(1) == 3).all()
    assert not torch.equal(beta, starting_weights(EMBEDDINGS, 14, "auto", 1))


def test_a_subset_is_of_seen_classes():
    assert starting_weights(EMBEDDINGS, 4, "subset", 0).count_nonzero(1).tolist() == [1] * 4


def test_below_s_phantoms_are_the_normalised_centroids_of_a_k_means_fixed_point():
    beta, embeddings = starting_weights(EMBEDDINGS, 4, "auto", 0).numpy(), EMBEDDINGS.numpy()
    centroids = np.stack([embeddings[row > 0].mean(0) for row in beta])
    np.testing.assert_allclose(beta @ embeddings, unit(centroids))
    np.testing.assert_array_equal(cdist(embeddings, centroids).argmin(1), beta.argmax(0))


def test_the_median_distance_ignores_duplicates():
    assert float(median_distance(EMBEDDINGS)) == pytest.approx(oracle.median(EMBEDDINGS))
    assert float(median_distance(EMBEDDINGS[[0, 0, 0, 0, 1]])) == pytest.approx(
        cdist(EMBEDDINGS, EMBEDDINGS)[0, 1]
    )
    assert median_distance(EMBEDDINGS[[0, 0]]) == 1


def test_binary_attributes_are_cut_at_the_mean_of_the_seen_classes_alone():
    space, values = space_of(2, binary=[[1, 3], [4, 0], [100, 2.5]])
    np.testing.assert_allclose(space.embed(values), unit(np.array([[0, 1], [1, 0], [1, 1]])))


def test_unseen_classes_that_binarising_merges_are_warned_of(caplog):
    space_of(2, binary=[[1, 3], [4, 0], [5, 1], [6, 0]])
    assert "Cut at their mean" in caplog.text


def test_combined_sources_count_the_same_whatever_their_scale():
    space, values = space_of(1, attributes=[[300, 400]], word_vectors=[[0, -1e-20, 0]])
    np.testing.assert_allclose(space.embed(values), np.array([[0.6, 0.8, 0, -1, 0]]) / 2**0.5)
    assert space.masks(CPU).tolist() == [[1, 1, 0, 0, 0], [0, 0, 1, 1, 1]]


def test_rows_of_any_size_become_unit_and_zero_stays_zero():
    rows = torch.tensor([[3e30, 4e30], [3e-30, -4e-30], [0, 0]])
    np.testing.assert_allclose(unit_rows(rows), [[0.6, 0.8], [0.6, -0.8], [0, 0]], rtol=1e-6)


@pytest.fixture(scope="module")
def model():
    problem = zero_shot(generalized=True)
    return problem.model(problem.train(METHODS["ovo"]))


def test_a_classifier_scores_by_synthesis_less_the_seen_offset(model):
    x, a = np.random.default_rng(0).normal(size=(5, 8)), unit(model.descriptions.numpy())
    phantoms = a[by_description(model.descriptions[:12].numpy())]
    s = oracle.similarities(a, phantoms, model.hyperparameters["sigma"] * oracle.median(a[:12]))
    expected = unit(x) @ (s @ model.scorer.bases.numpy()).T - model.seen_offset * (np.arange(16) < 12)
    np.testing.assert_allclose(
        model.classifier_for(model.own(range(16)))(torch.tensor(x)), expected, atol=1e-5
    )
    assert model.candidates(include_seen=False) == [12, 13, 14, 15]


def test_a_classifier_sits_on_a_backbone_and_casting_it_leaves_the_model_alone(model):
    network = nn.Sequential(nn.Linear(3, 8), model.classifier(model.descriptions)).float()
    network(torch.ones(2, 3)).sum().backward()
    assert network[0].weight.grad.abs().sum() > 0
    assert model.scorer.bases.dtype == torch.float64


@pytest.mark.parametrize("shape", [(8,), (3, 5, 8), (3, 5000, 8)])
def test_a_classifier_takes_any_leading_dimensions_however_large_the_batch(model, shape):
    classifier = model.classifier(model.descriptions)
    features = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(classifier(features), classifier(features.view(-1, 8)).view(*shape[:-1], 16))
