# @package _global_
# A sweep's jobs on Slurm. Needs the slurm extra.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    timeout_min: 240
    cpus_per_task: 4
    mem_gb: 32
    max_num_timeout: 10  # A job that runs out of time is queued again, and resumes from its checkpoint.
