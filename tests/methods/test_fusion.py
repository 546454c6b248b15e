from dataclasses import replace

import numpy as np
import pytest
import torch

from synczsl import InputError, ZeroShotClassifier
from synczsl.methods import Fusion
from synczsl.model.classifier import unit_rows
from synczsl.training.method import Context
from tests.problems import draw_clip, unit, with_clip

pytestmark = pytest.mark.usefixtures("few_episodes")


def two_blocks(classes=20, rows=12, text_noise=0.9):
    """The text model's block is noisy; the other, ten times as long, tells the classes apart well."""
    first, labels, attributes, texts = draw_clip(classes, rows, text_noise=text_noise)
    random = np.random.default_rng(5)
    means = (unit(attributes) - unit(attributes).mean(0)) @ random.normal(size=(6, 9))
    second = 10 * (means[labels] + 0.12 * random.normal(size=(len(labels), 9)))
    return (first, second), labels, attributes, texts


def rows_of(blocks, keep):
    return tuple(block[keep] for block in blocks)


def plain_accuracy(blocks, labels, texts):
    return np.mean((blocks[0] @ texts.T).argmax(1) == labels)


@pytest.mark.parametrize("base", ["exemplar", "sync_plus"])
def test_the_saved_scorer_is_the_weighted_sum_that_the_episodes_fitted(base):
    seen = with_clip(kinds=("attributes", "clip")).seen
    seen = replace(seen, blocks=[7, 5])
    method = Fusion(base, kinds=["attributes", "clip"], logit_scale=20.0)
    names = [term.name for term in method.terms(2)[:-1]]
    weights = np.random.default_rng(0).random(len(names))
    scorer = method.fit(seen, dict(zip(names, weights, strict=True)), Context()).scorer
    embeddings = torch.cat([seen.embeddings, seen.unseen_embeddings])
    features, is_seen = seen.rows.features, torch.arange(len(embeddings)) < seen.class_count
    terms = list(method._scores(seen, features, embeddings, is_seen, Context()))
    expected = sum(weight * term for weight, term in zip(weights, terms, strict=False))
    assert torch.allclose(scorer.score(features, *scorer.synthesize(embeddings)), expected, atol=2e-3)


def test_with_no_episodes_it_is_the_plain_text_model():
    blocks, labels, attributes, texts = two_blocks()
    model = ZeroShotClassifier("fusion", semantic="combined_clip", generalized=True, folds=0)
    model.fit(rows_of(blocks, labels < 15), labels[labels < 15], (attributes, texts))
    logits = 100 * unit(blocks[0]) @ texts.T
    scores = model.decision_function(blocks)
    assert scores - scores[:, :1] == pytest.approx(logits - logits[:, :1], abs=1e-3)


@pytest.mark.parametrize("names_mean", ["something", "nothing"])
def test_it_leans_on_the_sources_that_help_and_its_estimate_holds(names_mean):
    blocks, labels, attributes, texts = two_blocks(classes=30)
    texts = texts if names_mean == "something" else np.roll(texts, 1, axis=0)
    trains = (labels < 24) & (np.arange(len(labels)) % 4 > 0)
    model = ZeroShotClassifier("fusion", semantic="combined_clip", generalized=True)
    model.fit(rows_of(blocks, trains), labels[trains], (attributes, texts))
    is_right = model.predict(blocks) == labels
    assert (
        is_right[labels >= 24].mean() > plain_accuracy(rows_of(blocks, ~trains), labels[~trains], texts) + 0.2
    )
    assert model.expected_["seen"] == pytest.approx(100 * is_right[~trains & (labels < 24)].mean(), abs=12)
    assert model.expected_["added"]["feature file 2"] > 10
    assert model.hyperparameters_["attributes_2"] > model.hyperparameters_["attributes_1"]
    assert names_mean == "something" or model.hyperparameters_["names"] < 0.05


@pytest.mark.parametrize(("classes", "rows"), [(2, 1), (2, 8), (3, 1), (3, 4), (12, 1), (20, 3)])
@pytest.mark.parametrize("semantic", ["attributes", "combined_clip"])
def test_few_classes_and_few_samples_give_a_model(classes, rows, semantic):
    blocks, labels, attributes, texts = two_blocks(text_noise=0.2)
    trains = np.concatenate([np.flatnonzero(labels == label)[:rows] for label in range(classes)])
    model = ZeroShotClassifier("fusion", semantic=semantic, generalized=True)
    model.fit(
        rows_of(blocks, trains),
        labels[trains],
        attributes if semantic == "attributes" else (attributes, texts),
    )
    floor = 0.08 if semantic == "attributes" else plain_accuracy(blocks, labels, texts) - 0.05
    assert model.score(blocks, labels) > floor
    assert model.predict_proba(blocks).sum(1) == pytest.approx(1)
    assert classes > 3 or model.expected_.get("unseen") is None


def test_the_scale_of_a_block_changes_nothing():
    features = torch.randn(5, 7, generator=torch.Generator().manual_seed(0))
    expected = np.hstack([unit(features[:, :3].numpy()), unit(features[:, 3:].numpy())]) / 2**0.5
    features[:, 3:] *= 1e6
    assert unit_rows(features, [3, 4]).numpy() == pytest.approx(expected, abs=1e-6)


@pytest.fixture
def names_alone():
    """One sample only shows the blocks' widths."""
    blocks, labels, _, texts = two_blocks(classes=8, rows=30)
    model = ZeroShotClassifier("fusion", semantic="clip").fit(rows_of(blocks, [0]), labels[:1], texts)
    return model, blocks, labels, np.arange(len(labels)) % 2 == 0


def test_a_model_of_names_alone_adapts_and_is_saved_for_later_samples(names_alone, tmp_path):
    model, blocks, labels, first = names_alone
    model.adapt(rows_of(blocks, first)).save(tmp_path)
    later = rows_of(blocks, ~first), labels[~first]
    assert ZeroShotClassifier.load(tmp_path).score(*later) > model.score(*later) + 0.05


def test_a_model_of_names_alone_is_taught_and_taught_again(names_alone):
    model, blocks, labels, first = names_alone
    later = rows_of(blocks, ~first), labels[~first]
    with pytest.raises(InputError, match="examples of two classes or more"):
        model.partial_fit(rows_of(blocks, labels == 3), labels[labels == 3])
    scores = [model.score(*later)]
    for taught in (first & (labels < 5), first & (labels >= 5)):
        scores.append(model.partial_fit(rows_of(blocks, taught), labels[taught]).score(*later))
    assert scores[0] + 0.1 < scores[1] < scores[2]
    assert model.classes_.tolist() == list(range(8))


def test_adapting_works_while_seen_classes_are_candidates():
    blocks, labels, _, texts = two_blocks(classes=12, rows=40)
    trains = np.concatenate([np.flatnonzero(labels == label)[:3] for label in range(6)])
    model = ZeroShotClassifier("fusion", semantic="clip", generalized=True)
    model.fit(rows_of(blocks, trains), labels[trains], texts)
    assert model.adapt(blocks).score(blocks, labels) > model.score(blocks, labels) + 0.02


def test_reasons_say_whether_the_winner_has_or_lacks_an_attribute():
    blocks, labels, attributes, texts = two_blocks()
    model = ZeroShotClassifier("fusion", semantic="combined_clip")
    model.fit(rows_of(blocks, labels < 15), labels[labels < 15], (attributes, texts))
    for found in model.explain(rows_of(blocks, slice(8))):
        assert sum(found.reasons.values()) == pytest.approx(
            found.margin, abs=0.02 * sum(map(abs, found.reasons.values()))
        )
        assert found.reasons["(names)"] == found.evidence["(names)"]
        for column, lead in enumerate(attributes[found.label] - attributes[found.runner_up], 1):
            name = f"attribute {column}"
            assert found.reasons[f"{'has' if lead > 0 else 'lacks'} {name}"] == found.evidence[name]


@pytest.mark.parametrize("method", ["fusion", "eszsl"])
def test_the_user_can_set_the_offset(method):
    blocks, labels, attributes, _ = two_blocks()
    seen = rows_of(blocks, labels < 15), labels[labels < 15], attributes
    low, high = (
        ZeroShotClassifier(method, generalized=True, seen_offset=x, folds=2).fit(*seen) for x in (0, 2.5)
    )
    moved = low.decision_function(blocks) - high.decision_function(blocks)
    assert moved == pytest.approx(np.tile(2.5 * (np.arange(20) < 15), (len(labels), 1)), abs=1e-3)
    with pytest.raises(InputError, match="generalized=True"):
        ZeroShotClassifier(method, seen_offset=1).fit(*seen)


def test_the_estimate_is_that_of_the_saved_model_where_descriptions_tie_or_the_offset_is_set():
    blocks, labels, attributes, _ = two_blocks()
    attributes[1] = attributes[0]
    seen = rows_of(blocks, labels < 15), labels[labels < 15], attributes
    by_class = ZeroShotClassifier("fusion", generalized=True).fit(*seen).expected_["by_seen_class"]
    assert min(by_class["0"], by_class["1"]) > 50  # Their samples tell them apart.
    assert ZeroShotClassifier("fusion", generalized=True, seen_offset=1000).fit(*seen).expected_["seen"] == 0


def test_a_photo_counts_once_towards_an_estimate_however_often_it_is_held_out():
    blocks, labels, attributes, _ = two_blocks()
    one_each = [np.flatnonzero(labels == label)[0] for label in range(6)]
    expected = (
        ZeroShotClassifier("fusion").fit(rows_of(blocks, one_each), labels[one_each], attributes).expected_
    )
    assert (expected["seen"], expected["unseen"]) == (None, None)
