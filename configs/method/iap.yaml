_target_: synczsl.methods.IAP
lam: ${loss.lam}
