# method=sync loss=cs as one choice, so that a sweep can list it among other methods.
defaults:
  - sync
  - override /loss: cs
