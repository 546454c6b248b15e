# SHIM: import these from synczsl.model.updates.
from synczsl.model.updates import adapt, check_batch, choosing_among  # noqa: F401
