"""Hydra parses and merges the same files for every run, which is a third of a small run's time.

These caches are keyed by content, and hand out copies. A process of a test's own runs without them.
"""

import io
import pickle
from functools import cache

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from omegaconf import OmegaConf

_load, _merge = OmegaConf.load, ConfigLoaderImpl._compose_config_from_defaults_list
_merged = {}


@cache
def _parsed(text):
    return pickle.dumps(_load(io.StringIO(text)))


def load(file):
    """As `OmegaConf.load`. Hydra passes it open files."""
    if isinstance(file, io.TextIOBase):
        return pickle.loads(_parsed(file.read()))
    return _load(file)


def merge(loader, defaults, repo):
    """The config before the command line's values are set."""
    key = repr([(default, repo.load_config(default.config_path)) for default in defaults])
    if key not in _merged:
        _merged[key] = pickle.dumps(_merge(loader, defaults, repo))
    return pickle.loads(_merged[key])


def install(patch):
    patch.setattr(OmegaConf, "load", load)
    patch.setattr(ConfigLoaderImpl, "_compose_config_from_defaults_list", merge)
