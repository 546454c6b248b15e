# The training-free Tip-Adapter for the seen classes. It needs semantic=clip.
_target_: synczsl.methods.TipAdapter
alpha: null  # the cache's weight beside the text classifier
beta: null   # how sharply affinity falls with the cosine
