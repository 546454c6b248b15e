_target_: synczsl.methods.sync.phantoms.FixedPhantoms
ratio: 1.0   # phantoms per seen class
start: auto  # or subset, kmeans, combinations
