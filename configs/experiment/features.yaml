# @package _global_
# Table 4: features × methods. It needs the data set's images.
defaults:
  - override /dataset: cub

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      features: alexnet,googlenet
      method: dap,iap,ale,sje,eszsl,conse,costa,sync,sync_cs,sync_struct
