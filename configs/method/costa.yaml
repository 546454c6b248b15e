_target_: synczsl.methods.COSTA
lam: ${loss.lam}
sigma: ${semantic.sigma}
weight: ${semantic.weight}
