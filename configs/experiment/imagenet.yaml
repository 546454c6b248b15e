# @package _global_
# Table 3, and Table 12 and Figure 5 (supplement E.6): flat hit@K and hierarchical precision@K.
defaults:
  - override /dataset: imagenet

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: conse,sync,sync_struct
