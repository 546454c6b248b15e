_target_: synczsl.baselines.DAP
lam: ${loss.lam}
