_target_: synczsl.baselines.IAP
lam: ${loss.lam}
