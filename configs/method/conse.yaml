_target_: synczsl.methods.ConSE
lam: ${loss.lam}
top: null  # T, the number of seen classes that are combined
