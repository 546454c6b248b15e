# One-versus-other squared hinge.
_target_: synczsl.model.losses.OneVersusOther
lam: null  # the penalty's weight beside the mean loss; the paper's λ is N · S times this
