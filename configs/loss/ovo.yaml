# One-versus-other squared hinge.
_target_: synczsl.model.losses.OneVersusOther
lam: null
