# @package _global_
# Past the paper: three of sync_plus's changes, on and off. For the fourth, add method.power=1 method.balance=0.
defaults:
  - override /dataset: cub
  - override /method: sync_plus

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.whiten: true,false
      method.smooth: true,false
      method.unit_classifiers: true,false
