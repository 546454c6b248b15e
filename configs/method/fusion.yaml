# A weighted sum of the text model's logit, and of a classifier for each backbone and kind of description.
# The weights are fitted on held-out seen classes; no grid is searched.
_target_: synczsl.methods.Fusion
base: exemplar  # what synthesizes each classifier; or sync_plus
shrinkage: 3    # of the within-class covariance; it grows by 1 + features / samples
