import math

import pytest
import torch

from synczsl.model.losses import Logistic, StructuredCrammerSinger
from tests import problems

LOSSES = problems.LOSSES | {"squared": StructuredCrammerSinger(squared=True), "logistic": Logistic()}
DISTANCES = problems.seen_classes(classes=4).distances
LABELS = torch.tensor([0, 3, 1, 1, 2, 0])


@pytest.fixture
def scores():
    return torch.randn(6, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64).requires_grad_()


def by_hand(name, z, y):
    if name == "ovo":
        return sum(max(0, 1 - (1 if c == y else -1) * z[c]) ** 2 for c in range(4)) / 4
    if name == "logistic":
        return math.log(sum(map(math.exp, z))) - z[y]
    power = {"cs": 0, "struct": 1, "squared": 2}[name]
    return max(0, *(float(DISTANCES[c, y]) ** power + z[c] - z[y] for c in range(4) if c != y))


@pytest.mark.parametrize("name", LOSSES)
class TestEveryLoss:
    def test_it_is_the_mean_of_its_formula(self, name, scores):
        expected = sum(by_hand(name, z, y) for z, y in zip(scores.tolist(), LABELS.tolist(), strict=True)) / 6
        assert LOSSES[name].for_classes(DISTANCES)(scores, LABELS).item() == pytest.approx(expected)

    def test_autograd_agrees_with_finite_differences(self, name, scores):
        assert torch.autograd.gradcheck(lambda z: LOSSES[name].for_classes(DISTANCES)(z, LABELS), scores)

    def test_its_sharp_tangent_is_autograds(self, name, scores):
        loss, given = LOSSES[name].for_classes(DISTANCES), scores.detach().clone()
        total = 6 * loss(scores, LABELS)
        tangent = loss.tangent(given, LABELS, torch.zeros_like(given), 1e6)
        torch.testing.assert_close(tangent.value.sum(), total)
        torch.testing.assert_close(tangent.gradient, torch.autograd.grad(total, scores)[0])
        assert tangent.slack.abs().sum() < 1e-9
        assert torch.equal(given, scores)

    def test_a_rank_with_no_rows_adds_nothing(self, name, scores):
        loss, scores = LOSSES[name].for_classes(DISTANCES), scores.detach()
        empty, full = (loss.tangent(scores[:n], LABELS[:n], 0 * scores[:n], 1) for n in (0, 6))
        assert torch.equal(empty.value, torch.zeros_like(full.value))


@pytest.mark.parametrize("name", ["cs", "struct"])
def test_a_smoothed_hinge_has_the_gradient_that_it_reports(name, scores):
    loss, scores = LOSSES[name].for_classes(DISTANCES), scores.detach()
    anchor = loss.tangent(-scores, LABELS, torch.zeros_like(scores), 0.3).gradient
    here, nudges = loss.tangent(scores, LABELS, anchor, 0.5), 1e-7 * torch.eye(24).double().view(24, 6, 4)
    rises = [loss.tangent(scores + nudge, LABELS, anchor, 0.5).smoothed - here.smoothed for nudge in nudges]
    torch.testing.assert_close(torch.cat(rises).view(6, 4) / 1e-7, here.gradient, atol=1e-5, rtol=0)
    assert here.slack > 0


def test_binding_margins_to_one_set_of_classes_leaves_another_binding_alone():
    first = LOSSES["struct"].for_classes(DISTANCES)
    LOSSES["struct"].for_classes(2 * DISTANCES)
    assert torch.equal(first.margins, DISTANCES)
