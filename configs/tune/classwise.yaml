# Folds share no class, so validation is zero-shot too.
scheme: classwise
folds: 5         # 0 skips cross-validation, where every hyper-parameter is given
repeats: 2       # partitions into folds; all but the first only settle a close race
tolerance: 1e-2  # the duality gap at which a fold's solves stop
