"""Measuring a model on labelled samples. Nothing here changes a model, or chooses anything for it.

Read in this order:

    metrics.py        per-class accuracy, calibration, and the seen-unseen curve
    evaluate.py       `evaluate`: a run's results on its test rows, and what updates would gain there
    saved_model.py    a saved model's results on a user's examples
    ranking.py        flat hit@K and hierarchical precision@K, for classes in a hierarchy
"""
