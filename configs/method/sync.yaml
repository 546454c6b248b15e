_target_: synczsl.methods.SynC
loss: ${loss}
phantom: ${phantom}
lam: ${loss.lam}
sigma: ${semantic.sigma}
weight: ${semantic.weight}
