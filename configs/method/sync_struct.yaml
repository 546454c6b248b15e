# @package _global_
# method=sync loss=struct as one choice, so that a sweep can list it among other methods.
defaults:
  - sync@method
  - override /loss: struct
