"""What decided one input: the margin between two classes, split into shares that add up to it.

The attributes' shares are integrated gradients (Sundararajan, Taly and Yan, ICML 2017) of the input's score,
along the path from the runner-up's description to the winner's.

`Evidence` gives those shares. `nearest_seen` and `Contrasts` need no input: they say which seen classes a
description is most like, and what tells two descriptions apart.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from synczsl.data.dataset import FeatureRows
from synczsl.model.classifier import Candidates, Model, TopK, unit_rows
from synczsl.model.graph import AlongGraph
from synczsl.model.text_classifier import TextClassifier
from synczsl.semantics.kinds import KINDS
from synczsl.semantics.space import squared_distances
from synczsl.solvers.rows import stream

STEPS = (12, 48, 192)  # An input gets the next number of steps if its shares miss their sum.
TOLERANCE = 0.005  # as a share of the shares' absolute sum
MOST_NUMBERS = 2**21  # in one block of points on the paths
NEAREST_CLASSES = 3
TELLING_COLUMNS = 4

CLIP_SCORE = "(CLIP score)"
NAMES = "(names)"  # the same for a fusion, and for any other text model
TRAINING_IMAGES = "(training images)"
FEW_SHOT = "(few-shot update)"
TRANSDUCTIVE = "(transductive update)"
STACKING = "(calibrated stacking)"
OTHER_PARTS = (CLIP_SCORE, NAMES, TRAINING_IMAGES, FEW_SHOT, TRANSDUCTIVE, STACKING)

Linear = tuple[Tensor, Tensor]  # weights (C, E) and biases (C,)


@dataclass(frozen=True)
class Explanation:
    """Why one input got its class. `ZeroShotClassifier.explain` returns these.

    Attributes
    ----------
    label : str or int
        The best class.
    runner_up : str, int or None
        The second best; None where there is one candidate.
    margin : float
        The difference of their scores.
    evidence : dict
        {attribute or word: its share of the margin}, the largest first. A positive share speaks for
        `label`. Names in brackets, such as "(few-shot update)", are the model's other parts. It is
        empty for a method that cannot give shares.
    heatmap : (height, width) ndarray or None
        Where the backbone looked, from 0 to 1, over the whole photo.
    reasons : dict
        The same shares, under what they say of `label`: "has stripes" where it has more of the attribute
        than `runner_up`, and "lacks stripes" where it has less. A measurement is "higher" or "lower".
    """

    label: str | int
    runner_up: str | int | None
    margin: float
    evidence: dict[str, float]
    heatmap: np.ndarray | None = None
    reasons: dict[str, float] = field(default_factory=dict)


class Evidence:
    """Splits margins between any two of a model's `candidates`.

    Parameters
    ----------
    model : Model
        The model whose scores are explained.
    candidates : Candidates
        The C classes that it chose among.
    """

    @torch.no_grad()
    def __init__(self, model: Model, candidates: Candidates) -> None:
        self.scorer, self.space, self.labels = model.scorer, model.space, candidates.labels
        self.blocks = model.blocks
        self.names: list[str] = []
        self.attributes: set[str] = set()  # those of the names that a class can have or lack
        self.measurements: set[str] = set()  # those of the attributes that are higher or lower instead
        by_source = model.descriptions[model.descriptions.any(1)].split(model.space.widths, dim=1)
        for source, values in zip(model.space.sources, by_source, strict=True):
            names = KINDS[source.kind].column_names(source)
            # A standardised source's constant has no share, and no name.
            self.names += names + [""] * (source.embedded_width - len(names))
            if not KINDS[source.kind].vector_name:
                self.attributes.update(names)
                self.measurements.update(compress(names, _are_measurements(values).tolist()))
        # A fusion tells two seen classes apart by their samples, and never by their attributes.
        self.is_by_samples = candidates.seen & model.scorer.is_fusion
        self.values = model.space.values(candidates.descriptions)
        self.is_described = candidates.descriptions.any(1)
        self.described = _as_linear(*self.scorer.from_descriptions(self.space.to_unit(self.values)))
        self.parts = dict(_other_parts(model, candidates, self.described))
        widest = max(model.space.width * len(model.space.sources), model.feature_width, len(model.classes))
        self.block_points = max(MOST_NUMBERS // widest, STEPS[-1])

    def explanations(self, features: FeatureRows, best: TopK) -> Iterator[Explanation]:
        """Explain each input's margin between its two best classes.

        Parameters
        ----------
        features : (N, D) array
            The inputs.
        best : TopK
            Their two best candidates.

        Yields
        ------
        Explanation
            One for each input, in order.
        """
        if best.places.shape[1] < 2:
            yield from (Explanation(self.labels[0], None, 0.0, {}) for _ in best.places)
            return
        size, device = self.block_points // STEPS[0], self.values.device
        for rows, block in stream(features, range(features.shape[0]), size, device):
            pairs, scores = best.places[rows], best.scores[rows].tolist()
            by_row = self._shares(block, *torch.as_tensor(pairs, device=device).T)
            for (winner, rival), (high, low), shares in zip(pairs.tolist(), scores, by_row, strict=True):
                reasons = self._reasons(shares, winner, rival)
                yield Explanation(self.labels[winner], self.labels[rival], high - low, shares, None, reasons)

    def _reasons(self, shares: dict[str, float], winner: int, rival: int) -> dict[str, float]:
        leads = dict(zip(self.names, (self.values[winner] - self.values[rival]).tolist(), strict=True))
        reasons: dict[str, float] = {}
        for name, share in shares.items():
            verbs = ("higher", "lower") if name in self.measurements else ("has", "lacks")
            trait = re.sub(r"(?i)^has[_ ]", "", name)  # CUB's attributes begin so.
            reason = f"{verbs[leads.get(name, 0) <= 0]} {trait}" if name in self.attributes else name
            reasons[reason] = reasons.get(reason, 0) + share
        return reasons

    def _shares(self, features: Tensor, winners: Tensor, rivals: Tensor) -> list[dict[str, float]]:
        """For `features` (n, D), the shares of the score for `winners` (n,) less that for `rivals`."""
        encoded = self.scorer.encode(unit_rows(features, self.blocks)).double()
        others = {name: _margins(part, encoded, winners, rivals) for name, part in self.parts.items()}
        wanted = _margins(self.described, encoded, winners, rivals)
        # A class that is known from its examples alone has no description to start a path from.
        has_path = self.is_described[winners] & self.is_described[rivals]
        others[FEW_SHOT] = others.get(FEW_SHOT, 0) + wanted.where(~has_path, 0)
        by_samples = self.is_by_samples[winners] & self.is_by_samples[rivals]
        others[TRAINING_IMAGES] = others.get(TRAINING_IMAGES, 0) + wanted.where(by_samples, 0)

        shares = encoded.new_zeros(len(encoded), len(self.names))
        is_open = has_path & ~by_samples & (wanted != 0)
        for steps in STEPS:
            open_rows = is_open.nonzero()[:, 0]
            if not len(open_rows):
                break
            for rows in open_rows.split(self.block_points // steps):
                shares[rows] = self._integrated(encoded[rows], winners[rows], rivals[rows], steps)
            is_open = is_open & ((shares.sum(1) - wanted).abs() > TOLERANCE * shares.abs().sum(1) + 1e-9)

        names, table = [*self.names, *others], torch.column_stack([shares, *others.values()]).cpu().numpy()
        rows_missed = zip(table, is_open.tolist(), strict=True)
        return [{} if missed else _by_name(names, row) for row, missed in rows_missed]

    def _integrated(self, encoded: Tensor, winners: Tensor, rivals: Tensor, steps: int) -> Tensor:
        """(n, A), by Gauss-Legendre quadrature.

        The path is straight after the scorer's signed power, whose gradient is infinite at zero.
        """
        nodes, weights = map(encoded.new_tensor, np.polynomial.legendre.leggauss(steps))
        power = float(getattr(self.scorer, "power", 1))
        start, end = _signed_power(self.values[rivals], power), _signed_power(self.values[winners], power)
        path = torch.lerp(start, end, (nodes[:, None, None] + 1) / 2)  # (steps, n, A)
        with torch.enable_grad():
            points = path.flatten(0, 1).requires_grad_()
            embeddings = self.space.to_unit(_signed_power(points, 1 / power))
            classifiers, biases = _as_linear(*self.scorer.from_descriptions(embeddings))
            total = (classifiers.view(steps, *encoded.shape) * encoded).sum() + biases.sum()
            if not total.requires_grad:  # The method cuts its descriptions at a threshold.
                return torch.zeros_like(start)
            embeddings.register_hook(lambda gradient: gradient.nan_to_num(0, 0, 0))  # where a value stays 0
            (gradients,) = torch.autograd.grad(total, points)
        mean_gradients = torch.einsum("s,sna->na", weights / 2, gradients.view_as(path).nan_to_num(0, 0, 0))
        return mean_gradients * (end - start)


def _are_measurements(values: Tensor) -> Tensor:
    """(A,): the columns of `values` (C, A) that no class lacks, unless they are shares or percentages."""
    is_large, is_lacked = (values > 1).any(0), (values <= 0).any(0)
    are_percentages = (is_large & is_lacked).any() & (values <= 100).all()
    return is_large & ~is_lacked & ~are_percentages


def _other_parts(model: Model, candidates: Candidates, described: Linear) -> Iterator[tuple[str, Linear]]:
    """The named terms that, with the `described` one, add up to the candidates' classifiers."""
    scorer, embeddings = model.scorer_for(candidates.places), model.space.embed(candidates.descriptions)
    plain = _as_linear(*scorer.synthesize(embeddings))
    if isinstance(scorer, TextClassifier):
        weights = scorer.text_weights(embeddings)
        # A scorer's encoding starts with the features, and may go on.
        text = _as_linear(functional.pad(weights, (0, plain[0].shape[1] - weights.shape[1])), None)
        encoder = model.space.sources[-1].encoder
        name = encoder["backbone"]["name"].lower() if encoder else "clip"
        is_clip = "clip" in name and not scorer.is_fusion
        yield CLIP_SCORE if is_clip else NAMES, text
        yield TRAINING_IMAGES, _less(_less(plain, text), described)
    if model.seen_offset:
        yield STACKING, (torch.zeros_like(plain[0]), -model.seen_offset * candidates.seen.double())
    if updates := candidates.updates:
        taught = updates._replace(shifts=0 * updates.shifts, boosts=0 * updates.boosts)
        steps = None, taught, updates
        classifiers = (model.classifier_for(candidates._replace(updates=step)) for step in steps)
        before, between, after = (_as_linear(each.weight, each.bias) for each in classifiers)
        yield FEW_SHOT, _less(between, before)
        yield TRANSDUCTIVE, _less(after, between)


def _as_linear(weights: Tensor, biases: Tensor | None) -> Linear:
    weights = weights.double()
    return weights, weights.new_zeros(len(weights)) if biases is None else biases.double()


def _less(left: Linear, right: Linear) -> Linear:
    return left[0] - right[0], left[1] - right[1]


def _margins(part: Linear, encoded: Tensor, winners: Tensor, rivals: Tensor) -> Tensor:
    weights, biases = part
    return torch.linalg.vecdot(encoded, weights[winners] - weights[rivals]) + biases[winners] - biases[rivals]


def _signed_power(values: Tensor, power: float) -> Tensor:
    return values if power == 1 else values.sign() * values.abs() ** power


def _by_name(names: list[str], shares: np.ndarray) -> dict[str, float]:
    """Columns of one name are added up, and what only rounding explains is left out."""
    totals: dict[str, float] = defaultdict(float)
    for column in np.flatnonzero(abs(shares) > 1e-9 * abs(shares).max()).tolist():
        totals[names[column]] += shares[column].item()
    return dict(sorted(totals.items(), key=lambda pair: -abs(pair[1])))


class Nearest(NamedTuple):
    places: np.ndarray  # (C, 3), among the seen classes
    nearness: np.ndarray  # (C, 3)
    meaning: str  # what those numbers are


def nearest_seen(model: Model, descriptions: Tensor) -> Nearest:
    """The seen classes that are nearest to each of `descriptions` (C, A)."""
    seen, others = model.space.embed(model.descriptions[model.seen]), model.space.embed(descriptions)
    if isinstance(model.scorer, AlongGraph):
        graph, seen, others = model.scorer.graph, model.scorer.placed(seen), model.scorer.placed(others)
        nearness = graph._replace(phantoms=seen).similarities(others)
        # A model lists its classes by name, and its phantoms in the order that they were trained in.
        strays = squared_distances(graph.phantoms, seen).amin(1) > 1e-12
        are_phantoms = len(graph.phantoms) == len(seen) and not strays.any()
        meaning = "weights in the synthesis" if are_phantoms else "similarities under the graph's metric"
    else:
        nearness = functional.normalize(others) @ functional.normalize(seen).T
        meaning = "cosine similarities of the descriptions"
    top = nearness.topk(min(NEAREST_CLASSES, len(seen)))
    return Nearest(top.indices.cpu().numpy(), top.values.cpu().numpy(), meaning)


class Contrasts:
    """The attributes or words in which one candidate most exceeds another, as the model sees them."""

    def __init__(self, model: Model, candidates: Candidates) -> None:
        self.names: list[str] = []
        named = []
        parts = model.space.embed(candidates.descriptions).split(model.space.embedded_widths, dim=1)
        for source, part in zip(model.space.sources, parts, strict=True):
            if not KINDS[source.kind].vector_name:
                self.names += KINDS[source.kind].column_names(source)
                named.append(part[:, : source.width])
        self.values = torch.cat([parts[0][:, :0], *named], dim=1).cpu().numpy()
        self.is_described = candidates.descriptions.any(1).tolist()

    def favouring(self, place: int, rival: int) -> list[str]:
        if not (self.is_described[place] and self.is_described[rival]):
            return []
        lead = self.values[place] - self.values[rival]
        largest = np.argsort(-lead, kind="stable")[:TELLING_COLUMNS]
        # Scaling to unit length leaves small differences where the descriptions agree.
        return [self.names[column] for column in largest if lead[column] > 0.25 * abs(lead).max()]
