# SHIM: import this from synczsl.evaluation.metrics.
from synczsl.evaluation.metrics import SeenUnseenCurve  # noqa: F401
