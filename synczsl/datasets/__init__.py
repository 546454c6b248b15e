"""The data sets that `dataset=` names: a loader for each published one, and one for a user's folder."""

from functools import partial

from synczsl.compat.moved_modules import moved_name

__getattr__ = partial(moved_name, __name__)
