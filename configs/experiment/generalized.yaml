# @package _global_
# Past the paper: seen and unseen classes compete.
defaults:
  - override /dataset: cub

generalized: true

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: eszsl,conse,sync,sync_struct,sync_plus,exemplar
