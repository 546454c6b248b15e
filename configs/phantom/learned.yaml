# Phantoms as learned sparse combinations of the seen classes. Use it with ratio below 1, or with bilevel.
defaults: [fixed, _self_]
_target_: synczsl.methods.sync.learned.LearnedPhantoms
eta: null       # the weight of the L1 penalty
gamma: null     # the weight that holds phantoms near unit length
rounds: 10
bilevel: false  # true descends the loss on hidden seen classes
