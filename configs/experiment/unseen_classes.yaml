# @package _global_
# Figure 4 (supplement E.4.2): more unseen classes, for 50 seen, over 20 random draws.
defaults:
  - override /dataset: cub

classes:
  seen: 50

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      classes.unseen: 10,25,50,100,150
      seed: range(20)
