_target_: synczsl.baselines.ALE
rate: null  # of SGD
epochs: null
