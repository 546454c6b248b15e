"""What is saved, and what can be done with it: classify, update, explain and export. Nothing here trains.

Read in this order:

    scorer.py             `Scorer`: what every method learns, a map from a class's embedding to its classifier
    graph.py              the paper's scorer: similarities and synthesis (equations 2 to 4)
    classifier.py         `Model`, and the classifier that it synthesizes for any classes (equation 1)
    file.py               a model's file

Then as needed:

    losses.py             the losses that classifiers are trained under
    text_classifier.py    scorers for class vectors in the features' own space, as CLIP's are; and a fusion's
    new_classes.py        candidates from descriptions that come after training
    prototypes.py         the whitened space in which examples move a class
    updates.py            few-shot and transductive updates in that space
    self_training.py      the transductive update of a fusion, or of a model of names alone
    ood.py                whether an input is unlike all that the model knows
    evidence.py           why an input got its class
    export.py             ONNX and `torch.export`
"""
