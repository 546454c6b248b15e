# @package _global_
# Figure 12 (supplement E.9): the components that hold 95 % of the seen classifiers' variance, by λ.
defaults:
  - override /dataset: cub

calibrate: false
semantic:
  sigma: 1
tune:
  folds: 0

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      loss.lam: 1e-3,1e-4,1e-5,1e-6,1e-7,1e-8
