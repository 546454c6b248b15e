# @package _global_
# Past the paper: phantoms and metric, learned on hidden seen classes.
defaults:
  - override /dataset: cub
  - override /phantom: learned

phantom:
  bilevel: true

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      phantom: learned,metric
