# Prose, as TF-IDF: the data set's descriptions.csv (class, text) or .json, or semantic.path.
defaults: [attributes, _self_]
sources: [text]
