# Attributes, cut at their global mean over the seen classes.
defaults: [attributes, _self_]
sources: [binary]
