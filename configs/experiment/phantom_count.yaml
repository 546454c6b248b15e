# @package _global_
# Figure 2: accuracy against the number of phantoms.
defaults:
  - override /dataset: cub

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      phantom.ratio: 0.2,0.4,0.6,0.8,1.0,1.2,1.4,1.6
