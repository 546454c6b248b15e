_target_: synczsl.baselines.COSTA
lam: ${loss.lam}
sigma: ${semantic.sigma}
weight: ${semantic.weight}
