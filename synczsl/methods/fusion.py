"""Fusion: a sum of a text model's logit, and a classifier for each backbone and kind of description.

    a class with no samples:   w z + Σ_b Σ_k w_bk g_bk
    a seen class:              (w + v) z + Σ_b (v_b + Σ_k w_bk) h_b − offset

z is the text model's logit. g_bk is the classifier that `base` synthesizes on backbone b's block of the
features, from descriptions of kind k. h_b is the same with the class's own mean for a synthesized one.
tuning/fusion_weights.py fits the weights and the offset. Their prior is the plain text model, w = 1 and all
else 0, so that few classes do little harm; unless the episodes show that the names mean nothing.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from synczsl.methods.exemplar import Exemplar
from synczsl.methods.sync.plus import SynCPlus
from synczsl.methods.text_blend import TextExemplar, typical_variance
from synczsl.model.prototypes import PrototypeSpace, on_raw_rows, whiten
from synczsl.model.scorer import Scorer
from synczsl.model.text_classifier import FusedScorer, text_vectors
from synczsl.runtime import ranks
from synczsl.runtime.checkpoint import FORGETFUL, as_plain, as_tensor
from synczsl.runtime.progress import Progress
from synczsl.runtime.validators import number, one_of
from synczsl.training.grid import Hyperparameters
from synczsl.training.method import Context, Fit, Method, PrototypeMethod, Stage
from synczsl.training.training_set import TrainingSet
from synczsl.training.whitening import fit_prototype_space, scatter_of
from synczsl.tuning.cross_validation import Validation
from synczsl.tuning.fusion_weights import (
    Episode,
    Term,
    among_held_out,
    cost,
    estimate,
    fit_weights,
    held_out_samples,
)
from synczsl.tuning.tuner import Selection, Tuner

log = logging.getLogger(__name__)

# Each base method, with the settings that it takes here. The weights make up for a poor choice, so none is
# searched. With an evenness of 1, no class's classifier is longer than another's.
BASES: dict[str, tuple[Method, Hyperparameters]] = {
    "exemplar": (Exemplar(), {"sigma": 2, "ridge": 0.1, "power": 0.7, "balance": 0.5, "evenness": 1}),
    "sync_plus": (
        SynCPlus(),
        {"lam": 2**-7, "sigma": 1.5, "ridge": 0.3, "power": 0.7, "balance": 0.25, "evenness": 1},
    ),
}
UNIT_SCORE = 6.0  # what a seen class's mean scores for that class under each g and h, at a weight of 1
TEXT_PRECISION, PRECISION, OFFSET_PRECISION = 30.0, 2.0, 0.1  # of the weights' priors
NAMELESS_COST = 5.0  # in nats: the evidence that it takes to drop the plain text model as the prior
LEAST_SUPPORT_WEIGHT = 0.2  # A few-shot update must count for something, even where h has no weight.
MOST_NUMBERS = 2**23  # in one episode's scores
MOST_UNSEEN = 2000  # that compete in the estimates


class _Synthesized(NamedTuple):
    """One g: its scorer, the columns of the embeddings that it reads, and what scales it to `UNIT_SCORE`."""

    scorer: Scorer
    columns: slice
    gain: float


class _Block(NamedTuple):
    """The classifiers on one backbone's features."""

    columns: slice
    centre: Tensor  # (D_b,)
    factor: Tensor  # L (D_b, D_b), of the shrunk within-class covariance
    means: Tensor  # (S, D_b): the weights of h
    means_gain: float
    synthesized: list[_Synthesized]  # for each source


@dataclass(frozen=True)
class Fusion(PrototypeMethod):
    """The weighted sum. It searches no grid: `select` fits its weights, which are its hyper-parameters.

    Attributes
    ----------
    base : {"exemplar", "sync_plus"}
        What synthesizes each g.
    shrinkage : float
        Of each block's within-class covariance, in units of its mean eigenvalue. It grows by 1 + D / N.
    """

    base: str = "exemplar"
    shrinkage: float = 3.0

    # The trainer fills these in from the task.
    kinds: Sequence[str] = ()
    logit_scale: float | None = None  # None if no text vectors lie in the features' space

    def __post_init__(self) -> None:
        one_of("method.base", self.base, list(BASES))
        number("method.shrinkage", self.shrinkage)

    def stages(self, classes: int, sources: int) -> list[Stage]:
        return []

    def working_numbers(self, rows: int, width: int, classes: int, folds: int) -> int:
        return 3 * rows * width + (8 + 2 * len(self.kinds)) * width**2 + 2 * folds * MOST_NUMBERS

    def terms(self, blocks: int, names_help: bool = True) -> list[Term]:
        """The weights and their priors, in the order of `_scores`. A name's number counts the backbones."""
        terms, mean = [], 1 / (blocks * len(self.kinds))
        if self.logit_scale is not None:
            terms = [
                Term("names", float(names_help), TEXT_PRECISION),
                Term("names_seen", 0, TEXT_PRECISION, None),
            ]
            mean = 0 if names_help else mean
        for block in range(1, blocks + 1):
            terms += [Term(f"{kind}_{block}", mean, PRECISION) for kind in self.kinds]
            terms.append(Term(f"means_{block}", 0, PRECISION))
        return [*terms, Term("seen", 0, OFFSET_PRECISION, None)]

    def select(
        self, seen: TrainingSet, tuner: Tuner, context: Context, offset: float | None = None
    ) -> tuple[Selection, float]:
        """Fit the weights on episodes, and estimate the accuracy that they give, under any given `offset`.

        Returns
        -------
        selection : Selection
            Its `expected` has the estimates, as plain data.
        offset : float
            To take off the seen classes' scores.
        """
        if not (saved := context.checkpoint.load()):
            saved = {"plain": as_tensor(ranks.agreed(self._weigh(seen, tuner, context, offset)))}
            context.checkpoint.save(saved)
        weights, offset, validation, expected = as_plain(saved["plain"])
        return Selection(weights, Validation(*validation) if validation else None, expected=expected), offset

    def _weigh(self, seen: TrainingSet, tuner: Tuner, context: Context, offset: float | None) -> list[Any]:
        blocks, samples = len(_block_spans(seen)), len(seen.rows)
        terms = self.terms(blocks)
        episodes: list[Episode] = []
        count = tuner.fold_count(seen.class_count)
        for held_out in held_out_samples(seen.rows.labels, tuner.folds, count, context.seed):
            episodes.append(self._episode(seen, held_out, len(terms), context.quietly_at(len(episodes))))
            context.report(Progress("weights", len(episodes), count))
        if episodes and self.logit_scale is not None:  # Part numbers mean nothing to a text model.
            nameless = self.terms(blocks, names_help=False)
            if cost(episodes, nameless, samples) + NAMELESS_COST < cost(episodes, terms, samples):
                terms = nameless
        unseen_count = 0 if seen.unseen_embeddings is None else len(seen.unseen_embeddings)

        def fitted(among: list[Episode], priors: list[Term], start: np.ndarray | None = None) -> np.ndarray:
            found = fit_weights(among, priors, samples, unseen_count, start if offset is None else None)
            return found if offset is None else np.r_[found[:-1], -offset]

        weights = fitted(episodes, terms)
        if self.logit_scale is not None and tuner.folds and seen.class_count == samples < 4:
            log.warning(
                "One photo each of %d classes cannot be weighed, so the photos change nothing yet.", samples
            )
        by_name = {term.name: float(weight) for term, weight in zip(terms[:-1], weights, strict=False)}
        if len(episodes) < 2:
            return [by_name, -weights[-1], None, {}]

        # No episode is scored by weights that it helped to fit.
        others = ([each for each in episodes if each is not episode] for episode in episodes)
        held_out_weights = [fitted(rest, terms, weights) for rest in others]
        expected: dict[str, Any] = estimate(episodes, held_out_weights)._asdict()
        if self.logit_scale is not None:
            plain = estimate(episodes, [np.eye(len(terms))[0]] * len(episodes))
            expected["plain"] = {"seen": plain.seen, "unseen": plain.unseen}
        with_all = estimate(episodes, [weights] * len(episodes)).mean
        expected["added"] = {}
        for source, rest in self._without_each_source(terms):
            without = fitted(episodes, rest, weights)
            expected["added"][source] = with_all - estimate(episodes, [without] * len(episodes)).mean
        return [by_name, -weights[-1], among_held_out(episodes, held_out_weights), expected]

    def _without_each_source(self, terms: list[Term]) -> Iterator[tuple[str, list[Term]]]:
        """Each of several kinds of description or backbones (by number), and the terms without it."""
        blocks = sorted({term.name.rpartition("_")[2] for term in terms if term.name[-1].isdecimal()})
        for source in (*self.kinds, *blocks):
            if len(blocks if source in blocks else self.kinds) == 1:
                continue
            prefixes = ("clip_", "names") if source == "clip" else (f"{source}_",)
            is_its = [term.name.startswith(prefixes) or term.name.endswith(f"_{source}") for term in terms]
            without = [Term(x.name, 0, math.inf) if its else x for x, its in zip(terms, is_its, strict=True)]
            yield source, without

    def _episode(self, seen: TrainingSet, held_out: np.ndarray, terms: int, context: Context) -> Episode:
        training, device = seen.subset(~held_out), seen.rows.device
        embeddings = seen.embeddings
        if seen.unseen_embeddings is not None:
            embeddings = torch.cat([embeddings, seen.unseen_embeddings[:MOST_UNSEEN]])
        most = max(MOST_NUMBERS // (len(embeddings) * terms), 100)
        rows = np.sort(np.random.default_rng(context.seed).permutation(np.flatnonzero(held_out))[:most])
        trained = torch.as_tensor(np.unique(seen.rows.labels[~held_out]), device=device)
        is_trained = torch.isin(torch.arange(len(embeddings), device=device), trained)
        scores = self._scores(training, seen.rows.gathered(rows), embeddings, is_trained, context)
        labels = torch.as_tensor(seen.rows.labels[rows], device=device)
        return Episode(torch.stack(list(scores), dim=2), labels, is_trained[: seen.class_count], rows)

    def _scores(
        self, seen: TrainingSet, features: Tensor, embeddings: Tensor, is_seen: Tensor, context: Context
    ) -> Iterator[Tensor]:
        """Each term's scores (n, C), for classes of which those in `is_seen` (C,) are `seen`'s, in order."""
        as_seen = (is_seen.cumsum(0) - 1).clamp(min=0)  # each seen class's row in `seen`
        if self.logit_scale is not None:
            texts = text_vectors(embeddings, seen.rows.width)
            logits = self.logit_scale * features @ (texts - texts[is_seen].mean(0)).T.to(features)
            yield logits
            yield logits.where(is_seen, 0)
        for block in self._blocks(seen, context):
            centred = features[:, block.columns] - block.centre.to(features)
            by_means = (block.means_gain * centred @ block.means[as_seen].T.to(features)).where(is_seen, 0)
            for scorer, columns, gain in block.synthesized:
                weights, _ = scorer.from_descriptions(embeddings[:, columns])
                yield by_means.where(is_seen, gain * centred @ weights.T.to(features))
            yield by_means
        yield is_seen.to(features).expand(len(features), -1)

    def _blocks(self, seen: TrainingSet, context: Context) -> Iterator[_Block]:
        for columns in _block_spans(seen):
            rows = seen.rows.with_features(seen.rows.owned_features[:, columns].contiguous())
            scatter = scatter_of(TrainingSet(rows, seen.embeddings, seen.masks))
            offsets = scatter.means - scatter.centre
            shrinkage = self.shrinkage * (1 + rows.width / len(rows))
            factor = scatter.factor(shrinkage * typical_variance(scatter)).to(offsets)
            whitened = whiten(offsets, factor)
            means = on_raw_rows(functional.normalize(whitened), factor) * whitened.norm(dim=1).mean()

            synthesized = []
            for kind, reads in zip(self.kinds, _source_spans(seen), strict=True):
                has_texts = False
                if kind == "clip" and self.logit_scale is not None:
                    text_block = _text_block(seen)
                    reads = slice(reads.start + text_block.start, reads.start + text_block.stop)
                    has_texts = columns == text_block
                embeddings = functional.normalize(seen.embeddings[:, reads])
                of_source = TrainingSet(rows, embeddings, torch.ones_like(embeddings[:1]))
                scorer = self._base_fit(of_source, shrinkage, has_texts, context)
                weights, _ = scorer.from_descriptions(seen.embeddings[:, reads])
                synthesized.append(_Synthesized(scorer, reads, _gain(weights, offsets)))
            yield _Block(columns, scatter.centre, factor, means, _gain(means, offsets), synthesized)

    def _base_fit(self, seen: TrainingSet, shrinkage: float, has_texts: bool, context: Context) -> Scorer:
        """`has_texts` says that the embeddings lie in the features' space, which `exemplar` uses."""
        base, settings = BASES[self.base]
        hyper, context = settings | {"shrinkage": shrinkage}, replace(context, checkpoint=FORGETFUL)
        if not (has_texts and isinstance(base, Exemplar)):
            return base.fit(seen, hyper, context).scorer
        scorer = TextExemplar(axes=()).fit(seen, hyper, context).scorer
        return scorer.with_tensors(text_centre=seen.embeddings.mean(0), blend=seen.embeddings.new_ones(()))

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        """A weight that `hyper` lacks is its prior's mean. Sources of unknown kinds are numbered."""
        if not self.kinds:
            numbered = [f"source{number + 1}" for number in range(len(seen.masks))]
            return replace(self, kinds=numbered).fit(seen, hyper, context)
        hyper = {term.name: term.mean for term in self.terms(len(_block_spans(seen)))} | hyper
        blocks, spans, means = list(self._blocks(seen, context)), [], []
        tensors: dict[str, Tensor] = {}
        gains: list[float] = []
        for place, block in enumerate(blocks, 1):
            means.append(self._means_weight(hyper, place) * block.means_gain * block.means)
            for kind, (base, source, gain) in zip(self.kinds, block.synthesized, strict=True):
                tensors |= {f"{len(gains)}/{base.kind}/{name}": x for name, x in base.state_dict().items()}
                gains.append(gain * hyper[f"{kind}_{place}"])
                spans.append([block.columns.start, block.columns.stop, source.start, source.stop])
        centre, seen_weights = torch.cat([block.centre for block in blocks]), torch.cat(means, dim=1)
        logit_scale, text_centre = self.logit_scale or 0.0, torch.zeros_like(centre)
        if logit_scale:
            text_centre = text_vectors(seen.embeddings, seen.rows.width).mean(0)
        scorer = FusedScorer(
            **tensors,
            text_scale=centre.new_tensor(logit_scale * hyper.get("names", 0)),
            seen_text_scale=centre.new_tensor(logit_scale * hyper.get("names_seen", 0)),
            text_centre=text_centre,
            centre=centre,
            gains=centre.new_tensor(gains),
            spans=centre.new_tensor(spans, dtype=torch.int64),
            power=centre.new_tensor(BASES[self.base][1]["power"]),
            blend=centre.new_ones(()),
            seen_embeddings=seen.embeddings,
            seen_weights=seen_weights,
            seen_biases=-seen_weights @ centre,
        )
        return Fit(scorer)

    def _means_weight(self, hyper: Hyperparameters, block: int) -> float:
        """v_b + Σ_k w_bk."""
        return sum(hyper[f"{name}_{block}"] for name in ("means", *self.kinds))

    def prototype_space(self, seen: TrainingSet, hyper: Hyperparameters, scorer: Scorer) -> PrototypeSpace:
        """Each block is whitened alone, and scaled so that a support set counts as a seen mean does."""
        factors = []
        for place, block in enumerate(self._blocks(seen, Context()), 1):
            scale = max(self._means_weight(hyper, place), LEAST_SUPPORT_WEIGHT) * block.means_gain
            factors.append(block.factor / scale**0.5)
        return fit_prototype_space(seen, scorer, torch.block_diag(*factors), is_gaussian=True)


def _block_spans(seen: TrainingSet) -> list[slice]:
    return _spans(seen.blocks or [seen.rows.width])


def _text_block(seen: TrainingSet) -> slice:
    """The block of the features that the text vectors lie in. They are zero in all others."""
    texts = text_vectors(seen.embeddings, seen.rows.width)
    return max(_block_spans(seen), key=lambda block: float(texts[:, block].norm()))


def _source_spans(seen: TrainingSet) -> list[slice]:
    return _spans(seen.masks.sum(1).long().tolist())


def _spans(widths: Sequence[int]) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(accumulate(widths, initial=0))]


def _gain(weights: Tensor, offsets: Tensor) -> float:
    """What brings the mean score of the seen classes' centred means `offsets` (S, D) to `UNIT_SCORE`."""
    score = float(torch.linalg.vecdot(weights, offsets).mean())
    return UNIT_SCORE / score if score > 1e-12 else 0.0
