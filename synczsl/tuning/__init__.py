"""Every choice that is made by holding out seen classes or their samples. No test sample comes here.

Read in this order:

    tuner.py                  `Tuner.select`: a method's hyper-parameters, from its stages
    search.py                 which values to try: a staged grid search
    cross_validation.py       how each is scored: the folds, and the criterion on them
    fusion_weights.py         in place of a search: a fusion's weights, by likelihood on episodes
    calibration.py            after the search: the temperature, the seen classes' offset, the OOD threshold
    validation_episodes.py    after the search: the settings of few-shot and transductive updates
"""
