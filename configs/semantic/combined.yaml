# A convex mix of the similarities by attributes and by word vectors; or by texts, where there are only those.
defaults: [attributes, _self_]
sources: [attributes, word_vectors]
