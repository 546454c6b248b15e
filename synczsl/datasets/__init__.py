"""The data sets that `dataset=` names: a loader for each published one, and one for a user's folder.

A loader is the `_target_` of a file in `configs/dataset/`. It takes that file's keys and returns a `Dataset`,
whose images and features are opened only when they are asked for.

Read `cub` first. Like the other benchmarks' loaders, it gets its archive with `download.fetch`, and reads the
files and splits with `official`. `glyphs` is drawn on the spot, and `folder` is the user's own data.
"""

from functools import partial

from synczsl.compat.moved_modules import moved_name

__getattr__ = partial(moved_name, __name__)
