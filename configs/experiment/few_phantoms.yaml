# @package _global_
# Past the paper: fixed against bilevel phantoms, by their number. Add dataset.split=0,1,2,3 for the paper's splits.
defaults:
  - override /dataset: cub

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: sync,sync_plus
      phantom: fixed,bilevel
      phantom.ratio: 0.1,0.2,0.6,1.0
