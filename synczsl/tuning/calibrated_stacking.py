# SHIM: import these from synczsl.tuning.calibration.
from synczsl.tuning.calibration import FOLDS, class_folds_like, tune_calibrated_stacking  # noqa: F401
