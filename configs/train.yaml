# A hyper-parameter left null is cross-validated; a number fixes it; a list is searched.
defaults:
  - _self_
  - dataset: glyphs
  - features: auto
  - semantic: attributes
  - loss: ovo
  - phantom: fixed
  - method: sync
  - tune: classwise
  - experiment: null
  - launcher: null
  - override hydra/job_logging: plain

data_root: ${oc.env:SYNCZSL_DATA,null}  # null is the user's cache folder
device: auto        # CUDA if there is a GPU, else the CPU
seed: 0
generalized: false  # true lets seen and unseen classes compete
seen_offset: null   # with generalized: what is taken off the seen classes' scores; null is tuned
refit: false        # true: after measuring, train the saved model on the seen classes' test images too
calibrate: true     # false skips what probabilities, teaching and adapting need

# These add a score to the results, for exemplar and sync_plus. accuracy itself stays as it is.
shots: null          # K: few_shot_accuracy, after teaching K images of each unseen class
transductive: false  # true: transductive_accuracy, after adapting to the test images; even: told that classes are even

# Given a count, classes are drawn at random in place of the data set's own split.
classes:
  seen: null
  unseen: null

solver:
  tolerance: 1e-3   # the final fit's relative duality gap
  max_iterations: 1000

hydra:
  output_subdir: unfinished/.hydra  # It moves up to .hydra, but never over that of a finished run.
  job:
    name: train
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  help:
    template: |
      Tune, train and evaluate a zero-shot classifier.

        synczsl train FOLDER                               train on a folder of your own data
        synczsl train dataset=cub loss=struct              choose from the groups below
        synczsl train loss.lam=1e-5 semantic.sigma=[1,2]   fix a hyper-parameter, or search a list
        synczsl train -m loss=ovo,cs,struct                sweep
        synczsl train --out FOLDER                         choose the run's folder, or resume there

      == Groups ==

      $APP_CONFIG_GROUPS
      == Settings (null is cross-validated, or chosen for you) ==

      $CONFIG
