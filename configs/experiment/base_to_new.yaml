# @package _global_
# The base-to-new protocol (Zhou, Yang, Loy and Liu, CVPR 2022): plain CLIP, two peers on base classes, and ours.
# Name a folder whose unseen classes are the new ones: dataset.path=FOLDER, with features=clip or semantic.path.
defaults:
  - override /dataset: folder
  - override /semantic: clip
generalized: true
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: cosine,linear_probe,tip_adapter,exemplar,sync_plus
      seed: 0,1,2
