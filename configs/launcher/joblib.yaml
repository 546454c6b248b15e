# @package _global_
# A sweep's jobs side by side on this machine. Needs the joblib extra.
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    n_jobs: 2  # each holds its own copy of the features
