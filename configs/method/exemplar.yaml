_target_: synczsl.methods.Exemplar
shrinkage: null  # of the within-class covariance
ridge: null      # of the kernel regression
power: null      # 0.5 to 1: the descriptions' signed power
balance: null    # 0 to 1: how far their columns are standardised
evenness: null   # 0 to 1: how far the exemplars' lengths are made equal
sigma: ${semantic.sigma}
weight: ${semantic.weight}
