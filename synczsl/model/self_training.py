"""Self-training: classifiers from an unlabelled batch, which a model's own probabilities label softly.

Each round takes every class's probability-weighted mean, whitens by the shrunk within-class covariance, and
adds the cosine to each mean to the model's log-probabilities. It needs no seen class, and searches nothing.
"""

import torch
from torch import Tensor
from torch.nn import functional

from synczsl.model.prototypes import on_raw_rows, whiten

ROUNDS = 5
SHRINKAGE = 3.0  # in units of the covariance's mean eigenvalue; it grows by 1 + D / n
COSINE_WEIGHT = 16.0  # in a large batch
HALVING_SHARE = 4.0  # With so many samples for each class, the weight is half of that.
BALANCING_ROUNDS, BALANCING_STRENGTH = 3, 0.7


def self_trained(features: Tensor, logits: Tensor, even: bool = False) -> tuple[Tensor, Tensor]:
    """Linear classifiers to add to a model's logits.

    Parameters
    ----------
    features : (n, D) Tensor
        The batch.
    logits : (n, C) Tensor
        The model's, calibrated.
    even : bool
        Whether all classes are equally frequent in the batch.

    Returns
    -------
    weights : (C, D) Tensor
    biases : (C,) Tensor
    """
    (count, width), classes = features.shape, logits.shape[1]
    centre, log_probabilities = features.mean(0), logits.log_softmax(1)
    centred = features - centre
    scatter = centred.T @ centred
    weight = COSINE_WEIGHT * count / (count + HALVING_SHARE * classes)
    # Balancing keeps large classes from swallowing small ones, but would fill those that the batch lacks.
    strength = 1.0 if even else BALANCING_STRENGTH * spread(logits) ** 3

    shares = balanced(logits, BALANCING_ROUNDS, strength)
    for _ in range(ROUNDS):
        sums, sizes = shares.T @ centred, shares.sum(0)
        covariance = (scatter - (sums.T / sizes.clamp(min=1e-6)) @ sums) / count
        variance = max(float(covariance.trace()), 1e-3 * float(scatter.trace()) / count) / width
        ridge = SHRINKAGE * (1 + width / count) * variance
        covariance.diagonal().add_(ridge + 1e-12)
        factor = torch.linalg.cholesky(covariance)
        rows = whiten(centred, factor)
        length = rows.norm(dim=1).mean().clamp(min=1e-12)
        rows = rows / length
        others = (sizes - shares).clamp(min=0)
        cosines = _cosines_to_the_others(rows, shares) * others / (others + 1)
        shares = balanced(log_probabilities + weight * cosines, BALANCING_ROUNDS, strength)

    sizes = shares.sum(0)[:, None]
    directions = functional.normalize(shares.T @ rows) * sizes / (sizes + 1)
    weights = weight / length * on_raw_rows(directions, factor)
    return weights, -weights @ centre


def _cosines_to_the_others(rows: Tensor, shares: Tensor) -> Tensor:
    """(n, C): each of `rows` along each class's mean, with its own share left out of that mean."""
    sums, squares = shares.T @ rows, rows.square().sum(1, keepdim=True)
    products = rows @ sums.T
    squared_lengths = sums.square().sum(1) - 2 * shares * products + shares.square() * squares
    return (products - shares * squares) / squared_lengths.clamp(min=1e-6).sqrt()


def spread(logits: Tensor) -> float:
    """The effective share of the classes that the predictions use: exp(entropy of their mean) / C."""
    shares = logits.softmax(1).mean(0)
    return float(torch.special.entr(shares).sum().exp()) / len(shares)


def balanced(logits: Tensor, rounds: int, strength: float = 1.0) -> Tensor:
    """Probabilities (n, C) whose columns' sums Sinkhorn's scaling draws together; fully at strength 1."""
    shares = logits.softmax(1)
    for _ in range(rounds):
        shares = shares / shares.sum(0).clamp(min=1e-20) ** strength
        shares = shares / shares.sum(1, keepdim=True)
    return shares
