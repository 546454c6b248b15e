# @package _global_
# method=sync loss=cs as one choice, so that a sweep can list it among other methods.
defaults:
  - sync@method
  - override /loss: cs
