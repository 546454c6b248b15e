# Crammer-Singer with the distances between classes as margins.
_target_: synczsl.model.losses.StructuredCrammerSinger
lam: null  # the penalty's weight beside the mean loss; the paper's λ is N times this
squared: false  # true squares the distances
