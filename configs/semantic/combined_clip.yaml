# CLIP's class vectors, with the attributes as a second source.
defaults: [clip, _self_]
sources: [attributes, clip]
