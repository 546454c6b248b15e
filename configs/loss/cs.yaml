# Crammer-Singer.
_target_: synczsl.model.losses.CrammerSinger
lam: null
