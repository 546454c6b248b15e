# SHIM: import these from synczsl.model.updates.
from synczsl.model.updates import few_shot_update, including  # noqa: F401
