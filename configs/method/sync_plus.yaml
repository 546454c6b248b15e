# SynC with whitening, a smoothed synthesis, unit classifiers and transformed descriptions.
defaults: [sync, _self_]
_target_: synczsl.methods.SynCPlus
shrinkage: null  # of the within-class covariance
ridge: null      # of the synthesis
power: null      # 0.5 to 1: the descriptions' signed power
balance: null    # 0 to 1: how far their columns are standardised
evenness: null   # 0 to 2: each classifier is divided by this power of its length

# For ablations. The descriptions stay as they are with power=1 balance=0.
whiten: true
smooth: true
unit_classifiers: true

# With semantic=clip or combined_clip.
blend: null        # 0 to 1: the learned score's share for new classes; 0 is CLIP alone, 1 has no CLIP score
seen_weight: null  # how much more the seen classes' own means count
seen_ridge: null   # how far those means are shrunk towards what their descriptions predict
