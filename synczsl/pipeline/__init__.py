"""From settings or Python objects to a trained model: the one path under the command and the estimator.

Read `steps.py` first: `prepare`, then `train`. Before them, `loading.py` gives the data set, the task and the
features that settings name, `from_python.py` does so for a caller's objects, and both call `make_task.py`.
Under them, `plan.py` builds the training set and the model, and `trainer.py` tunes, fits and calibrates.
`choices.py` picks the settings for `synczsl fit`.
"""
