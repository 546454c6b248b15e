# Class vectors in the features' own space: from an image-text model's text encoder, or stored, in semantic.path.
defaults: [attributes, _self_]
sources: [clip]
templates: ["a photo of a {}."]  # the prompts that each class's name is put into; or a file of them
use_prose: true   # also encode the sentences of a class that has a text
model: null       # the text encoder, named as in features=; null is the backbone's, or else that of features=clip
weights: null     # its weights
same_space: null  # whether the features came from that model; null decides by the backbone
