# @package _global_
# Table 10 (supplement E.4.1): more seen classes, for 50 unseen, over 20 random draws.
defaults:
  - override /dataset: cub

classes:
  unseen: 50

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      classes.seen: 50,100,150
      seed: range(20)
