# Phantoms, σ and a ridge, learned on hidden seen classes. It pays where phantoms are few: ratio 0.1 to 0.4.
defaults: [learned, _self_]
bilevel: true
