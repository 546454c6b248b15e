# ImageNet: 1,000 seen classes and the 2-hop, 3-hop and All scenarios. You supply the images or features.
_target_: synczsl.datasets.imagenet.load_imagenet
root: ${data_root}
path: null  # the folder of synset folders or features; by default <root>/imagenet
