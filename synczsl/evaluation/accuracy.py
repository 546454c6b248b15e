"""Per-class top-1 accuracy: every class counts the same, however many rows it has."""

import torch
from torch import Tensor


def class_hits(predictions: Tensor, labels: Tensor, classes: int) -> Tensor:
    """(2, C): each class's correct rows, and all its rows. These add up over batches."""
    counts = torch.stack([(predictions == labels).long(), torch.ones_like(labels)])
    return counts.new_zeros(2, classes).index_add_(1, labels, counts)


def per_class_accuracy(hits: Tensor) -> Tensor:
    """In percent, over the classes that have rows."""
    correct, rows = hits.double()
    return 100 * (correct / rows).nanmean()
