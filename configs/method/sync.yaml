_target_: synczsl.training.sync.SynC
loss: ${loss}
phantom: ${phantom}
lam: ${loss.lam}
sigma: ${semantic.sigma}
weight: ${semantic.weight}
