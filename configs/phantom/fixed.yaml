_target_: synczsl.training.phantoms.fixed.FixedPhantoms
ratio: 1.0   # phantoms per seen class
start: auto  # or subset, kmeans, combinations
