"""The zero-shot methods, and their registry. Importing it defines every scorer that a model file may hold.

Each is a `Method` (training/method.py). A new one needs a line in `METHODS`, and a file in configs/method/.

Read in this order:

    exemplar.py          exemplar synthesis: closed-form, and the shortest whole method
    sync/                the paper's method, and its refinements
    fusion.py            a weighted sum of those, over backbones and kinds of description, and a text model
    baselines.py         the methods that the paper compares with
    clip_baselines.py    zero-shot CLIP, a linear probe and Tip-Adapter
    text_blend.py        exemplar or sync_plus on top of a text classifier
"""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from synczsl.data.names import listed
from synczsl.errors import InputError
from synczsl.methods.baselines import ALE, COSTA, DAP, ESZSL, IAP, SJE, ConSE
from synczsl.methods.clip_baselines import Cosine, LinearProbe, TipAdapter
from synczsl.methods.exemplar import Exemplar
from synczsl.methods.fusion import Fusion
from synczsl.methods.sync.phantoms import FixedPhantoms, LearnedMetric, LearnedPhantoms
from synczsl.methods.sync.plain import SynC
from synczsl.methods.sync.plus import SynCPlus
from synczsl.model.losses import CrammerSinger, LossFunction, OneVersusOther, StructuredCrammerSinger
from synczsl.runtime.validators import one_of
from synczsl.training.method import Method

# By the names of their files in configs/method/.
METHODS: dict[str, type[Method]] = {
    "sync": SynC,
    "sync_plus": SynCPlus,
    "exemplar": Exemplar,
    "fusion": Fusion,
    "ale": ALE,
    "conse": ConSE,
    "costa": COSTA,
    "dap": DAP,
    "eszsl": ESZSL,
    "iap": IAP,
    "sje": SJE,
}
# These need class vectors in the features' own space.
TEXT_METHODS: dict[str, type[Method]] = {
    "cosine": Cosine,
    "linear_probe": LinearProbe,
    "tip_adapter": TipAdapter,
}


LOSSES: dict[str, Any] = {"ovo": OneVersusOther, "cs": CrammerSinger, "struct": StructuredCrammerSinger}
PHANTOMS: dict[str, Any] = {
    "fixed": FixedPhantoms,
    "learned": LearnedPhantoms,
    "bilevel": partial(LearnedPhantoms, bilevel=True),
    "metric": LearnedMetric,
}


def named_method(name: str, loss: str | LossFunction, phantom: str, settings: Mapping[str, Any]) -> Method:
    """Build a method by the name that its config has, for callers that have no config.

    Parameters
    ----------
    name : str
        A key of `METHODS` or `TEXT_METHODS`.
    loss : str or callable
        A key of `LOSSES`, or a function of scores (n, S) and labels (n,). Only SynC takes any but "ovo".
    phantom : str
        A key of `PHANTOMS`. Only SynC takes any but "fixed".
    settings : dict
        The method's arguments, and for SynC its phantoms' too.

    Returns
    -------
    Method
        Not yet tuned or fitted.
    """
    methods = METHODS | TEXT_METHODS
    one_of("method", name, list(methods))
    given = dict(settings)
    if misplaced := given.keys() & {"loss", "phantom"}:
        raise InputError(f"{listed(sorted(misplaced))} is an argument of its own, not one of the options.")
    if "phantom" in _parameters(methods[name]):
        one_of("phantom", phantom, list(PHANTOMS))
        if not callable(loss):
            one_of("loss", loss, list(LOSSES))
            loss = LOSSES[loss]()
        of_phantoms = {key: given.pop(key) for key in _parameters(PHANTOMS[phantom]) & given.keys()}
        given |= {"loss": loss, "phantom": PHANTOMS[phantom](**of_phantoms)}
    elif (loss, phantom) != ("ovo", "fixed"):
        raise InputError(f"loss and phantom belong to SynC; the method {name} has neither.")
    if unknown := given.keys() - _parameters(methods[name]):
        raise InputError(f"The method {name} has no setting {listed(sorted(unknown))}.")
    return methods[name](**given)


def _parameters(kind: Callable[..., object]) -> set[str]:
    return set(inspect.signature(kind).parameters)
