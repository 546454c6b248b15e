# @package _global_
# After Table 12 (supplement E.6), which is on ImageNet: ConSE's accuracy against T. null cross-validates T.
defaults:
  - override /dataset: cub
  - override /method: conse

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.top: 1,2,5,10,20,50,100,150,null
