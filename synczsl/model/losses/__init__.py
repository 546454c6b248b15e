"""The losses that train base classifiers, one per file."""

from synczsl.model.losses.base import Loss, LossFunction, PlainLoss
from synczsl.model.losses.crammer_singer import CrammerSinger, StructuredCrammerSinger
from synczsl.model.losses.logistic import LOGISTIC, Logistic
from synczsl.model.losses.one_versus_other import OneVersusOther

__all__ = [
    "LOGISTIC",
    "CrammerSinger",
    "Logistic",
    "Loss",
    "LossFunction",
    "OneVersusOther",
    "PlainLoss",
    "StructuredCrammerSinger",
]
