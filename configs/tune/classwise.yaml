# Folds share no class, so validation is zero-shot too.
scheme: classwise
folds: 5         # 0 skips cross-validation, where every hyper-parameter is given
repeats: null    # partitions into folds; null is two under 50 seen classes, and else one
criterion: likelihood  # of the held-out rows; or accuracy, which rounding and luck move more
tolerance: 1e-2  # the duality gap at which a fold's solves stop
