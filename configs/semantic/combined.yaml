# A convex mix of the similarities by attributes and by word vectors.
defaults: [attributes, _self_]
sources: [attributes, word_vectors]
