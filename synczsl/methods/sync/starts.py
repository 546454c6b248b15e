"""Where phantom classes start: as combinations b = β a of the seen classes (section 3.2, supplement D.5)."""

import torch
from torch import Tensor
from torch.nn import functional

from synczsl.model.semantic import squared_distances

STARTS = ("auto", "subset", "kmeans", "combinations")


def starting_weights(embeddings: Tensor, count: int, start: str, seed: int) -> Tensor:
    """β (R, S) for R = `count` phantoms of unit length among the seen `embeddings` (S, A).

    `auto` is the paper's choice: k-means below S, and from S on the seen classes, then random combinations.
    """
    # Drawn on the CPU, so that a seed gives the same phantoms on every device.
    generator = torch.Generator().manual_seed(seed)
    classes = len(embeddings)
    seen = torch.eye(classes, dtype=embeddings.dtype, device=embeddings.device)
    if start == "combinations":
        weights = _random_combinations(count, classes, generator).to(embeddings)
    elif count >= classes:
        weights = torch.cat([seen, _random_combinations(count - classes, classes, generator).to(embeddings)])
    elif start == "subset":
        weights = seen[torch.randperm(classes, generator=generator, device="cpu")[:count].sort().values]
    else:
        weights = _kmeans(embeddings, count, generator)
    # Laid out as a checkpoint would give it back, since the layout decides how sums are rounded.
    return weights.contiguous() / (weights @ embeddings).norm(dim=1, keepdim=True).clamp(min=1e-12)


def _random_combinations(count: int, classes: int, generator: torch.Generator) -> Tensor:
    """Each mixes three classes: a mix of all would put every phantom near the mean."""
    draws = torch.rand(2, count, classes, generator=generator, device="cpu")
    chosen = draws[0].topk(min(3, classes)).indices
    return torch.zeros_like(draws[1]).scatter(1, chosen, 1 - draws[1].gather(1, chosen))


def _kmeans(embeddings: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Each cluster's mean as weights on its members, by Lloyd's algorithm from a k-means++ start."""
    distances = squared_distances(embeddings, embeddings).cpu()
    nearest, first = torch.full_like(distances[0], 4.0), []
    for _ in range(count):
        first.append(int(torch.multinomial(nearest + 1e-12, 1, generator=generator)))
        nearest = nearest.minimum(distances[first[-1]])
    weights = torch.eye(len(embeddings), dtype=embeddings.dtype, device=embeddings.device)[first]
    for _ in range(30):
        members = functional.one_hot(squared_distances(embeddings, weights @ embeddings).argmin(1), count).T
        sizes = members.sum(1, keepdim=True)
        weights = torch.where(sizes > 0, members.to(weights) / sizes, weights)
    return weights
