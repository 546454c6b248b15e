# @package _global_
# Table 7 (supplement E.1): class-wise against sample-wise cross-validation.
defaults:
  - override /dataset: cub

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      tune: classwise,samplewise
