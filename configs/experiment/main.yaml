# @package _global_
# Table 2: every method. Add dataset=awa,cub for more columns, or dataset.split=0,1,2,3 for the paper's splits.
defaults:
  - override /dataset: cub

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: dap,iap,ale,sje,eszsl,conse,costa,sync,sync_cs,sync_struct,sync_plus,exemplar
