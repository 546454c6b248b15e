_target_: synczsl.methods.sync.fixed.FixedPhantoms
ratio: 1.0   # phantoms per seen class
start: auto  # or subset, kmeans, combinations
