# Crammer-Singer.
_target_: synczsl.model.losses.CrammerSinger
lam: null  # the penalty's weight beside the mean loss; the paper's λ is N times this
