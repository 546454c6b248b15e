# @package _global_
# Table 11 (supplement E.5): with and without a learned metric.
defaults:
  - override /dataset: awa

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      phantom: fixed,metric
