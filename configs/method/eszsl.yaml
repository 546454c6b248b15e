_target_: synczsl.methods.ESZSL
gamma: null  # the ridge on the features' side
lam: ${loss.lam}  # and on the descriptions' side
