# @package _global_
# Table 6: with and without learned phantom embeddings.
defaults:
  - override /dataset: cub

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      phantom: fixed,learned
      phantom.ratio: 0.6,1.0
