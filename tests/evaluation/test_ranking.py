import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from synczsl.evaluation.ranking import RankingMetrics
from synczsl.runtime import ranks
from tests.evaluation.oracle import correct, hops


def oracle(scores, labels, classes, edges, candidates, counted):
    """Row by row, for the rows whose class is in `counted`."""
    columns = [n for n, name in enumerate(classes) if name in candidates]
    rows = [row for row, label in enumerate(labels) if classes[label] in counted]
    flat, precision = {k: [] for k in (1, 2, 5, 10, 20)}, {k: [] for k in (2, 5, 10, 20)}
    distances = hops(edges, [classes[labels[r]] for r in rows], [classes[c] for c in columns]) if rows else []
    for row, distance in zip(rows, distances, strict=True):
        order = np.argsort(-scores[row, columns])
        for k in flat:
            flat[k].append(columns.index(labels[row]) in order[:k])
        for k in precision:
            precision[k].append(np.isin(order[:k], correct(distance, k)).mean())
    return {
        "classes": len(counted & set(classes)),
        "rows": len(rows),
        "flat_hit": pytest.approx({str(k): 100 * np.mean(v) for k, v in flat.items() if v}),
        "hierarchical_precision": pytest.approx(
            {str(k): 100 * np.mean(v) for k, v in precision.items() if v}
        ),
    }


def check_against_the_oracle(scores, labels, classes, edges, two, three):
    every = {*classes, "dropped"}
    scenarios = {"2-hop": two, "3-hop": three, "all": every}
    metrics = RankingMetrics(classes, edges, scenarios, "cpu")
    for batch in np.array_split(np.arange(len(labels)), 3):
        metrics.update(torch.tensor(scores[batch]), torch.tensor(labels[batch]))

    def expected(candidates, counted):
        return oracle(scores, labels, classes, edges, candidates, counted)

    parts = {"2-hop": two, "pure 3-hop": three - two, "others": every - three}
    assert json.loads(json.dumps(metrics.result(), allow_nan=False)) == {
        "scenarios": {name: expected(members, members) for name, members in scenarios.items()},
        "breakdown": {name: expected(every, members) for name, members in parts.items()},
    }


@given(st.integers(0, 2**32), st.integers(3, 40), st.integers(0, 30))
def test_batches_add_up_to_the_oracles_figures(seed, size, rows):
    random = np.random.default_rng(seed)
    edges = [(f"n{a}", f"n{b}") for a, b in random.integers(50, size=(55, 2))]
    classes = [f"n{number}" for number in random.permutation(50)[:size]]
    shuffled = random.permutation(classes).tolist()
    two, three = (set(shuffled[:end]) for end in sorted(random.integers(size + 1, size=2)))
    scores, labels = random.normal(size=(rows, size)), random.integers(size, size=rows)
    check_against_the_oracle(scores, labels, classes, edges, two, three)


@pytest.mark.slow
def test_the_real_hierarchy_gives_the_oracles_figures(real_data):
    edges = [line.split() for line in (real_data / "imagenet/wordnet.is_a.txt").read_text().splitlines()]
    two, three, classes = (
        (real_data / f"imagenet/{name}.txt").read_text().split() for name in ("2-hops", "3-hops", "all")
    )
    random = np.random.default_rng(0)
    names = [name for group in (two, three, classes) for name in random.choice(group, 4).tolist()]
    scores = -hops(edges, names, classes).clip(max=99) + 1.5 * random.normal(size=(len(names), len(classes)))
    labels = np.array([classes.index(name) for name in names])
    check_against_the_oracle(scores, labels, classes, edges, set(two), set(three))


def test_the_counters_of_all_ranks_are_summed(monkeypatch):
    def rank(label):
        metrics = RankingMetrics(["a", "b"], [], {"all": ["a", "b"]}, "cpu")
        metrics.update(torch.tensor([[1.0, 0.0]]), torch.tensor([label]))
        return metrics

    sent = []
    monkeypatch.setattr(ranks, "total", lambda tensor: sent.append(tensor) or tensor)
    rank(1).result()
    monkeypatch.setattr(ranks, "total", lambda tensor: tensor + sent.pop(0))
    result = rank(0).result()
    assert (result["scenarios"]["all"]["rows"], result["scenarios"]["all"]["flat_hit"]["1"]) == (2, 50)
    assert result["breakdown"] == {}


def test_an_update_stays_on_its_device_and_reads_no_value():
    # Meta tensors have no values, so any trip to the host fails.
    metrics = RankingMetrics("abc", [("a", "b")], {"near": "ab", "all": "abc"}, "meta")
    metrics.update(torch.empty(4, 3, device="meta"), torch.empty(4, dtype=torch.int64, device="meta"))
    assert {tally.counts.device.type for tally in metrics.tallies.values()} == {"meta"}


def test_scenarios_that_are_not_nested_are_refused():
    with pytest.raises(ValueError, match="nested"):
        RankingMetrics("abc", [], {"one": "a", "other": "bc"}, "cpu")
