_target_: synczsl.methods.Exemplar
shrinkage: null  # of the within-class covariance
ridge: null      # of the kernel regression
power: null      # 0.5 to 1: the descriptions' signed power
balance: null    # 0 to 1: how far their columns are standardised
evenness: null   # 0 to 1: how far the exemplars' lengths are made equal
sigma: ${semantic.sigma}
weight: ${semantic.weight}

# With semantic=clip or combined_clip.
blend: null        # 0 to 1: the learned score's share for new classes; 0 is CLIP alone, 1 has no CLIP score
seen_weight: null  # how much more the seen classes' own means count
seen_ridge: null   # how far those means are shrunk towards what their descriptions predict
