import pytest

from synczsl import methods
from synczsl.evaluation.evaluate import evaluate
from tests.problems import METHODS, zero_shot

KINDS = list(methods.METHODS.values())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.usefixtures("few_episodes")
@pytest.mark.slow
def test_tuned_by_default_it_recognises_unseen_classes_at_twice_chance(kind):
    problem = zero_shot(16, 5, attributes=6)
    model = problem.model(problem.train(kind()))
    assert evaluate(model, problem.task, problem.features).results["accuracy"] > 40


def test_the_shared_list_of_methods_misses_none():
    assert {type(method) for method in METHODS.values()} == set(KINDS)
