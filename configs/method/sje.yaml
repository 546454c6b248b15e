_target_: synczsl.baselines.SJE
lam: ${loss.lam}
