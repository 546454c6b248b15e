_target_: synczsl.methods.ALE
rate: null  # of SGD
epochs: null
