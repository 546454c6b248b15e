# The mean word vector of each class's synonyms.
defaults: [attributes, _self_]
sources: [word_vectors]
