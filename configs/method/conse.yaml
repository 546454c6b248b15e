_target_: synczsl.baselines.ConSE
lam: ${loss.lam}
top: null  # T, the number of seen classes that are combined
