"""Synthesized Classifiers for Zero-Shot Learning (Changpinyo, Chao, Gong and Sha, CVPR 2016).

Read in this order:

    method.py     the method: what is tuned, and what a fit is
    plus.py       the same with four refinements, as method=sync_plus
    problem.py    base classifiers for a given graph, whose equations are in model/graph.py
    phantoms.py   the choices of phantom classes; starts.py places them
    outer.py      the loop that learns a graph, on one of three outer objectives:
    learned.py        the paper's, for the phantoms (section 3.2)
    metric.py         the paper's, for the metric (supplement B)
    bilevel.py        for either, the loss on hidden classes; episodes.py hides them
"""
