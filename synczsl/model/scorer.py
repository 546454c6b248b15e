"""What every method learns: a way to make a linear classifier from a class's embedding."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

from torch import Tensor, nn

from synczsl.runtime.checkpoint import State, nested, part
from synczsl.solvers import products
from synczsl.solvers.rows import Rows


class Scorer(nn.Module):
    """What a method learns: a way to make a linear classifier from a class's embedding.

    score(x, c) = ⟨encode(x), w(a_c)⟩ + b(a_c), for unit features x and a class embedding a_c.

    A scorer is nothing but the tensors that its class annotates. A model file holds those and the
    class's `kind`, which is looked up among the classes already defined and never imported.
    """

    kinds: ClassVar[dict[str, type["Scorer"]]] = {}
    kind: ClassVar[str]
    # A fusion's scores are log-probabilities among all classes, and it adapts by self-training.
    is_fusion: ClassVar[bool] = False

    def __init_subclass__(cls, *, kind: str = "") -> None:
        """Register the subclass under its `kind`. A base class that is never saved needs none."""
        super().__init_subclass__()
        if kind:
            cls.kind, Scorer.kinds[kind] = kind, cls

    def __init__(self, **tensors: Tensor) -> None:
        super().__init__()
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor)

    def with_tensors(self, **tensors: Tensor) -> "Scorer":
        """Another module over the same tensors, and these too."""
        return type(self)(**dict(self.named_buffers(remove_duplicate=False)) | tensors)

    def stored(self) -> State:
        """Its tensors, by the names that model files and checkpoints give them."""
        return nested("scorer", self.state_dict())

    @staticmethod
    def restored(kind: str, tensors: Mapping[str, Tensor]) -> "Scorer":
        """The scorer of this `kind` that was `stored` among `tensors`."""
        return Scorer.kinds[kind](**part(tensors, "scorer"))

    def encode(self, features: Tensor) -> Tensor:
        """Map features to the space that the classifiers act on. By default they stay as they are.

        Parameters
        ----------
        features : (n, D) Tensor
            Of unit length.

        Returns
        -------
        (n, E) Tensor
            The encoded features.
        """
        return features

    def synthesize(self, embeddings: Tensor) -> tuple[Tensor, Tensor | None]:
        """Make a linear classifier for each class. A subclass must define it.

        Parameters
        ----------
        embeddings : (C, A) Tensor
            The classes' embeddings.

        Returns
        -------
        weights : (C, E) Tensor
            A row for each class.
        biases : (C,) Tensor or None
            None if it has none.
        """
        raise NotImplementedError

    def from_descriptions(self, embeddings: Tensor) -> tuple[Tensor, Tensor | None]:
        """The part of `synthesize` that is a learned function of the description; by default, all."""
        return self.synthesize(embeddings)

    def learned_weights(self, embeddings: Tensor) -> Tensor:
        """(C, A) → (C, D): the part of the weights that stands for a class's prototype; by default, all."""
        return self.synthesize(embeddings)[0]

    def score(self, features: Tensor, weights: Tensor, biases: Tensor | None) -> Tensor:
        """(n, D) → (n, C), under classifiers from `synthesize`."""
        scores = products.scores(self.encode(features), weights.to(features.dtype))
        return scores if biases is None else scores + biases.to(features.dtype)

    def score_rows(self, rows: Rows, embeddings: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """This rank's `rows` in blocks: their scores (n, C) among `embeddings` (C, A), and labels (n,)."""
        weights, biases = self.synthesize(embeddings)
        for features, labels in rows.blocks(len(embeddings)):
            yield self.score(features, weights, biases), labels


class Mixing(Scorer):
    """Each classifier is a mix of the same k `directions`, so tuning can score in k dimensions, not D."""

    directions: Tensor  # (k, D)
    centre: Tensor  # (D,)

    def mixes(self, embeddings: Tensor) -> tuple[Tensor, Tensor]:
        """(C, A) → shares (C, k) and offsets (C,), for scores (x − centre) directionsᵀ sharesᵀ + offsets."""
        raise NotImplementedError

    def synthesize(self, embeddings: Tensor) -> tuple[Tensor, Tensor]:
        shares, offsets = self.mixes(embeddings)
        weights = shares @ self.directions
        return weights, offsets - weights @ self.centre


class Bilinear(Scorer, kind="bilinear"):
    """The scorer aᵀ M x, for a class embedding a and features x. Make it as `Bilinear(matrix=M)`.

    Attributes
    ----------
    matrix : (A, D) Tensor
        M.
    """

    matrix: Tensor

    def synthesize(self, embeddings: Tensor) -> tuple[Tensor, None]:
        return embeddings @ self.matrix.to(embeddings.dtype), None
