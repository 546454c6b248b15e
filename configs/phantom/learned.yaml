# Phantoms as sparse combinations of the seen classes, learned by the paper's objective. Set a ratio below 1.
defaults: [fixed, _self_]
_target_: synczsl.methods.sync.phantoms.LearnedPhantoms
eta: null       # the weight of the L1 penalty
gamma: null     # the weight that holds phantoms near unit length
rounds: 10
bilevel: false  # true descends the loss on hidden seen classes instead
