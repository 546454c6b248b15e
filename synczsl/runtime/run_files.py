"""The names that `runtime/files.py` now holds."""

from synczsl.runtime.files import MODEL, RESULTS  # noqa: F401  # SHIM
