"""The names that `runtime/configs.py` holds."""

from synczsl.runtime.configs import CONFIGS, choices, flattened  # noqa: F401  # SHIM
