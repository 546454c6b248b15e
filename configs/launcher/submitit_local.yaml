# @package _global_
# A rehearsal of launcher=slurm on this machine. It starts all of a sweep's jobs at once.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  launcher:
    timeout_min: 240
