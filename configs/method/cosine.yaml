# Plain CLIP: the class whose vector is nearest, with no training. It needs semantic=clip.
_target_: synczsl.methods.Cosine
