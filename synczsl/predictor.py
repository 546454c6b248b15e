"""Everything that is done with a trained model. The commands and the estimator both call this."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

import synczsl.methods  # noqa: F401  (defines the scorers that a model file may hold)
from synczsl.backbones.backbone import Backbone
from synczsl.data.dataset import FeatureRows, Images, Label
from synczsl.data.names import listed
from synczsl.data.photos import ForgivingPhotos, PhotoFiles
from synczsl.errors import InputError
from synczsl.evaluation.saved_model import example_digests, example_metrics, scorable
from synczsl.features.cache import cache_for
from synczsl.features.encoder import Encoder
from synczsl.features.extract import extract
from synczsl.features.heatmaps import heatmaps
from synczsl.inputs.batches import Batch, Columns, as_batches, count_of
from synczsl.inputs.labelled import Labelled, as_labelled
from synczsl.model.classifier import Block, Candidates, Model, TopK, top_k_blocks
from synczsl.model.evidence import Evidence, Explanation
from synczsl.model.export import export
from synczsl.model.file import load_model
from synczsl.model.new_classes import Weights, named_classes, networks_of, new_classes, numbered_as
from synczsl.model.updates import adapt, check_batch, few_shot_update, including
from synczsl.pipeline.steps import fuse_with_support
from synczsl.reporting import page
from synczsl.reporting.progress_bars import ProgressBars
from synczsl.runtime.devices import choose_device, choose_feature_device
from synczsl.runtime.progress import silent
from synczsl.runtime.validators import number
from synczsl.solvers.rows import block_rows, stream

log = logging.getLogger(__name__)

MOST_PREDICTIONS = 50_000  # in one block


@dataclass(frozen=True)
class Predictor:
    """A model, with what it needs to run its backbone."""

    model: Model
    trusted_target: str | None = None  # the user's consent to run the code that the backbone names
    weights: Weights = None  # where the backbone's weights file is now
    prints_lines: bool = False  # whether progress is also told where no bar can show
    feature_device: torch.device | None = None  # where the backbone runs, if not with the model

    @classmethod
    def load(
        cls,
        path: Path,
        device: str,
        backbone: str | None,
        weights: Weights,
        prints_lines: bool = False,
    ) -> Self:
        model = load_model(path, choose_device(device))
        return cls(model, backbone, weights, prints_lines, choose_feature_device(device))

    @property
    def device(self) -> torch.device:
        return self.model.seen.device

    @property
    def columns(self) -> Columns:
        return Columns(self.model.feature_width, self.model.feature_names, self.model.blocks)

    def backbones(self) -> list[Backbone]:
        """One for each block of the features; none if the model was trained on stored ones."""
        return networks_of(self.model, self.weights)[0]

    def with_seen_offset(self, offset: float | None) -> Self:
        """The same, with `offset` taken off the seen classes' scores, which makes them candidates."""
        if offset is None:
            return self
        model = replace(self.model, seen_offset=number("seen_offset", offset, (-1e9, 1e9)))
        return replace(self, model=model)

    def candidates(self, descriptions: Any = None, among: str | None = None) -> Candidates:
        """The model's own classes, or those in `descriptions`. `among` is "unseen" or "all" of its own."""
        model = self.model
        places = model.candidates(None if among is None else among == "all")
        if descriptions is None:
            return model.own(places)
        new = new_classes(model, descriptions, self.weights)
        own = model.own([place for place in places if among and place not in new.places])
        described = torch.cat([new.descriptions, own.descriptions])
        return model.described(new.labels + own.labels, described, new.places + own.places)

    def batches(self, X: Any) -> list[Batch]:
        return as_batches(X, self.columns)

    def labelled(self, X: Any, y: Any, candidates: Candidates | None = None) -> Labelled:
        """Examples whose labels are spelt as the `candidates` or the model's own classes are."""
        named = set(candidates.places) if candidates else set()
        others = [label for place, label in enumerate(self.model.classes) if place not in named]
        return as_labelled(X, y, [*(candidates.labels if candidates else ()), *others], self.columns)

    def features(self, batch: Batch) -> FeatureRows:
        """(n, D): those that the batch has, or else its photos'."""
        if batch.features is not None:
            return batch.features
        assert batch.photos is not None
        return self._extracted(batch.photos, batch.names[0], cache_for(len(batch.photos)))

    def readable(self, batch: Batch) -> tuple[Batch, list[str]]:
        """The batch with its features, less any photos that cannot be read; and a message for each."""
        if not isinstance(batch.photos, PhotoFiles):
            return batch._replace(features=self.features(batch)), []
        photos = ForgivingPhotos(batch.photos.paths)
        features = self._extracted(photos, batch.names[0], cache=None)
        good = [row for row in range(len(photos)) if row not in photos.faults]
        faults = [fault for _, fault in sorted(photos.faults.items())]
        return batch._replace(features=features).subset(np.array(good, dtype=int)), faults

    def scores(self, batches: Sequence[Batch], candidates: Candidates) -> Iterator[Tensor]:
        """(n, C), a block of inputs at a time."""
        classifier = self.model.classifier_for(candidates)
        size = block_rows(len(candidates.labels), self.device)
        for batch in batches:
            for _, block in stream(self.features(batch), range(len(batch.names)), size, self.device):
                yield classifier(block)

    def top_k(self, batches: Sequence[Batch], candidates: Candidates, top: int) -> Iterator[Block]:
        """Each input's name and its `top` classes, a block of inputs at a time."""
        classifier = self.model.classifier_for(candidates)
        most_rows = MOST_PREDICTIONS // min(top, len(candidates.labels)) + 1
        for batch in batches:
            done = 0
            for best in top_k_blocks(self.model, classifier, self.features(batch), top, most_rows):
                yield batch.names[done : done + len(best.places)], best
                done += len(best.places)

    def all_top_k(self, batches: Sequence[Batch], candidates: Candidates, top: int) -> TopK:
        return TopK.joined([best for _, best in self.top_k(batches, candidates, top)])

    def taught(self, X: Any, y: Any, descriptions: Any = None) -> tuple[Self, Labelled]:
        """A new predictor after a few-shot update, and the support set. `descriptions` may add classes."""
        self.model.checked_prototype_space()
        if descriptions is not None:
            new = numbered_as(self.model, new_classes(self.model, descriptions, self.weights), y)
            self = replace(self, model=including(self.model, new)[0])
        support = _without_test_rows(self.labelled(X, y))
        check_batch(len(support.labels), self.model, 1)
        update = fuse_with_support if self.model.is_plain_text_model else few_shot_update
        model = self._knowing_by_name(support.labels)
        batches = self._with_features(support.batches)
        model = update(model, self._in_memory(batches), support.labels)
        digests = example_digests(batches, np.ones(len(support.labels), dtype=bool))
        return replace(self, model=model.knowing(digests)), support

    def adapted(self, batches: Sequence[Batch], candidates: Candidates, even: bool) -> Candidates:
        """`candidates` after transductive inference on `batches`; the same object if that was skipped."""
        check_batch(count_of(batches), self.model, len(candidates.labels))
        return adapt(self.model, candidates, self._in_memory(batches), even=even)

    def evaluate(
        self, examples: Labelled, candidates: Candidates, top: int, adapts: bool = False, even: bool = False
    ) -> dict[str, Any]:
        """The metrics of `example_metrics`, after transductive inference if it `adapts`."""
        kept, truth = scorable(examples, self.model, candidates)
        (batch,) = examples.batches
        batches = [batch.subset(kept)]
        if adapts:
            batches = self._with_features(batches)
            candidates = self.adapted(batches, candidates, even)
        return example_metrics(self.all_top_k(batches, candidates, top), truth, candidates)

    def explanations(
        self, batches: Sequence[Batch], candidates: Candidates, heatmap_pixels: int = 0
    ) -> Iterator[Explanation]:
        """One for each input. Photos get a heat map of up to `heatmap_pixels` a side, unless that is 0."""
        evidence = Evidence(self.model, candidates)
        for batch in batches:
            features = self.features(batch)
            best = self.all_top_k([batch._replace(features=features)], candidates, top=2)
            found = evidence.explanations(features, best)
            if not heatmap_pixels or batch.photos is None:
                yield from found
                continue
            maps = self._heatmaps(batch.photos, features, candidates, best.places[:, 0], heatmap_pixels)
            yield from (replace(each, heatmap=heatmap) for each, heatmap in zip(found, maps, strict=True))

    def page(
        self, batches: Sequence[Batch], candidates: Candidates, top: int = 5, with_heatmaps: bool = False
    ) -> str:
        """The HTML page of predictions."""
        self.model.checked_calibration()
        page.check_size(count_of(batches))
        if with_heatmaps and all(batch.photos is None for batch in batches):
            log.warning("Heat maps need photos, and these inputs are features.")
        batches = self._with_features(batches)
        best = self.all_top_k(batches, candidates, max(top, 2))
        explanations = self.explanations(batches, candidates, page.HEATMAP_PIXELS if with_heatmaps else 0)
        return page.prediction_page(self.model, candidates, batches, best, explanations)

    def export(self, path: Path, candidates: Candidates, from_features: bool) -> dict[str, Any]:
        """Write an .onnx or .pt2 file, and return the facts that are stored in it."""
        backbones = [] if from_features else self.backbones()
        return export(self.model, candidates, path, backbones, self.trusted_target)

    def _knowing_by_name(self, labels: Sequence[Label]) -> Model:
        """The model, with each new name in `labels` described by its text encoder, where a name suffices."""
        (*others, source), known = self.model.space.sources, set(self.model.classes)
        names = [label for label in dict.fromkeys(labels) if label not in known and isinstance(label, str)]
        if source.encoder is None or not names or (others and not self.model.scorer.is_fusion):
            return self.model
        log.info("New classes, described by their names: %s.", listed(names))
        return including(self.model, named_classes(self.model, names, self.weights))[0]

    def _heatmaps(
        self,
        photos: Images,
        features: FeatureRows,
        candidates: Candidates,
        winners: np.ndarray,
        most_pixels: int,
    ) -> Iterator[np.ndarray]:
        """Of each winner's score less the candidates' mean score. Several backbones' maps are averaged."""
        backbones, classifier = self.backbones(), self.model.classifier_for(candidates)
        if oblong := [backbone.name for backbone in backbones if backbone.crop_width]:
            raise InputError(f"Heat maps need a square input, which {oblong[0]} does not take.")

        def lead(block: int, rows: range, of_block: Tensor) -> Tensor:
            known = of_block.new_tensor(features[np.array(rows)])
            parts = list(known.split(list(self.model.blocks or known.shape[1:]), dim=1))
            parts[block] = of_block
            scores = classifier(torch.cat(parts, dim=1))
            rivals = scores.mean(1) if scores.shape[1] > 1 else 0
            return scores[range(len(rows)), winners[rows].tolist()] - rivals

        with closing(ProgressBars(self.prints_lines)) as bars:
            by_block = []
            for block, backbone in enumerate(backbones):
                encoder = Encoder(backbone, self.trusted_target).to(self.device)
                report = silent if block else bars.report  # They go in step.
                of_photos = heatmaps(photos, backbone, encoder, partial(lead, block), most_pixels, report)
                by_block.append(of_photos)
            for maps in zip(*by_block, strict=True):
                total = np.sum(maps, axis=0)
                yield total / total.max() if len(maps) > 1 and total.any() else total

    def _with_features(self, batches: Sequence[Batch]) -> list[Batch]:
        return [batch._replace(features=self.features(batch)) for batch in batches]

    def _in_memory(self, batches: Sequence[Batch]) -> Tensor:
        parts = [self.features(batch)[np.arange(len(batch.names))] for batch in batches]
        return torch.as_tensor(np.concatenate(parts), dtype=torch.float32, device=self.device)

    def _extracted(self, photos: Images, first_name: str, cache: Path | None) -> FeatureRows:
        if not (backbones := self.backbones()):
            raise InputError(
                f"{first_name} cannot be classified: the model was trained on stored features and "
                "knows no backbone. Give it features made in the same way, in a file such as .npy or .csv."
            )
        device = self.feature_device or self.device
        with closing(ProgressBars(self.prints_lines)) as bars:
            features = extract(
                photos, backbones, device, cache, trusted_target=self.trusted_target, report=bars.report
            )
        if features.shape[1] != self.model.feature_width:
            raise InputError(
                f"The backbone gives {features.shape[1]:,} features, but the model was trained on "
                f"{self.model.feature_width:,}. Train it again, with the backbone that made those."
            )
        return features


def _without_test_rows(examples: Labelled) -> Labelled:
    if not examples.is_test.any():
        return examples
    kept = np.flatnonzero(~examples.is_test)
    if not len(kept):
        raise InputError("Every example is marked for testing, so none is taught. Mark some as train.")
    log.warning("%d examples are marked for testing, and are not taught.", examples.is_test.sum())
    (batch,) = examples.batches
    return Labelled([batch.subset(kept)], [examples.labels[row] for row in kept])
