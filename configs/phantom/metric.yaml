# A learned diagonal Mahalanobis metric.
defaults: [fixed, _self_]
_target_: synczsl.methods.sync.phantoms.LearnedMetric
gamma: null     # the weight that holds the metric near its start
rounds: 5
bilevel: false  # true descends the loss on hidden seen classes
