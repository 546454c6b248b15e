_target_: synczsl.methods.DAP
lam: ${loss.lam}
