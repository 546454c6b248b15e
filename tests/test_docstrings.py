"""The API reference names every argument. The site's build refuses a name that is no argument."""

import inspect
import re

import pytest

from synczsl import ClasswiseKFold, ZeroShotClassifier, load_dataset

METHODS = [getattr(ZeroShotClassifier, name) for name in vars(ZeroShotClassifier) if name[0] != "_"]
# scikit-learn adds a set_…_request for each method.
OURS = [method for method in METHODS if not method.__name__.endswith("_request")]


@pytest.mark.parametrize("public", [ZeroShotClassifier, ClasswiseKFold, load_dataset, *OURS])
def test_every_argument_is_described(public):
    described = re.findall(r"^(?:\*\*)?(\w+)(?: : .*)?\n    \S", inspect.getdoc(public), re.MULTILINE)
    assert set(inspect.signature(public).parameters) - {"self"} <= set(described)
