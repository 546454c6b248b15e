# Crammer-Singer with the distances between classes as margins.
_target_: synczsl.model.losses.StructuredCrammerSinger
lam: null
squared: false  # true squares the distances
