"""The training problems in NumPy, solved by SciPy."""

import numpy as np
from scipy.optimize import LinearConstraint, minimize
from scipy.spatial.distance import cdist, pdist
from scipy.special import softmax


def median(embeddings):
    """The lower middle value, where there are two."""
    return np.quantile(pdist(embeddings), 0.5, method="lower")


def similarities(embeddings, phantoms, sigma):
    return softmax(-cdist(embeddings, phantoms, "sqeuclidean") / sigma**2, axis=1)


def margins(loss, embeddings):
    return 1 - np.eye(len(embeddings)) if loss == "cs" else cdist(embeddings, embeddings) / median(embeddings)


def mean_loss(loss, scores, labels, embeddings):
    if loss == "ovo":
        signs = 2 * np.eye(scores.shape[1])[labels] - 1
        return np.mean(np.maximum(0, 1 - signs * scores) ** 2)
    own = scores[np.arange(len(labels)), labels]
    return np.mean((margins(loss, embeddings)[labels] + scores).max(1) - own)


def optimum(loss, features, labels, embeddings, lam, synthesis=None, penalize_bases=False):
    """The least mean ℓ(s V x, y) + λ/2 ‖s V‖², or + λ/2 ‖V‖², and the W = s V that has it."""
    (rows, width), classes = features.shape, len(embeddings)
    synthesis = np.eye(classes) if synthesis is None else synthesis
    to_weights = np.kron(synthesis, np.eye(width))
    size = to_weights.shape[1]
    to_scores = np.einsum("cr,nd->ncrd", synthesis, features).reshape(rows, classes, size)
    penalty = lam * (np.eye(size) if penalize_bases else to_weights.T @ to_weights)

    if loss == "ovo":
        signed = ((2 * np.eye(classes)[labels] - 1)[:, :, None] * to_scores).reshape(-1, size)

        def squared_hinge(v):
            short = np.maximum(0, 1 - signed @ v)
            return np.mean(short**2) + v @ penalty @ v / 2, penalty @ v - 2 * short @ signed / len(short)

        bases = minimize(squared_hinge, np.zeros(size), jac=True, method="BFGS", tol=1e-11).x
    else:  # A quadratic programme, with one slack for each row.
        leads = (to_scores[np.arange(rows), labels][:, None] - to_scores).reshape(-1, size)
        slacks, wanted = np.repeat(np.eye(rows), classes, axis=0), margins(loss, embeddings)[labels]

        def with_slacks(z):
            pull = penalty @ z[:size]
            return z[size:].mean() + z[:size] @ pull / 2, np.r_[pull, np.full(rows, 1 / rows)]

        bases = minimize(
            with_slacks,
            np.r_[np.zeros(size), wanted.max(1)],
            jac=True,
            method="SLSQP",
            constraints=LinearConstraint(np.hstack([leads, slacks]), wanted.ravel()),
            options={"ftol": 1e-13, "maxiter": 1000},
        ).x[:size]
    value = mean_loss(loss, to_scores @ bases, labels, embeddings) + bases @ penalty @ bases / 2
    return value, (to_weights @ bases).reshape(classes, width)
