"""What a method is, and the parts that methods are built from. The methods themselves are in methods/.

Read in this order:

    method.py          `Method`: the interface by which every method is tuned, trained and saved
    training_set.py    `TrainingSet`: all that a method may learn from
    grid.py            `axis`: the values to search for a hyper-parameter

The parts:

    linear.py          `fit_linear`: certified linear classifiers, free or constrained to W = s V
    similarity.py      how distances between classes are measured, and kernel ridge regression on them
    moments.py         class means and the within-class covariance
    whitening.py       features whitened by that covariance, and the space that updates work in
"""
