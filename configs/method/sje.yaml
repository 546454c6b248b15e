_target_: synczsl.methods.SJE
lam: ${loss.lam}
