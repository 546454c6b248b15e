"""Synthesized Classifiers for Zero-Shot Learning (Changpinyo, Chao, Gong and Sha, CVPR 2016).

Read in this order:

    ../../model/graph.py     similarities (equations 2 and 3) and synthesis (equation 4)
    method.py                the method: what is tuned, and what a fit is
    problem.py               base classifiers for a given graph (equation 5), by ../../training/linear.py
    phantoms.py              the choices of phantom classes; starts.py places them
    outer.py                 the loop that learns a graph, on one of three outer objectives:
    learned.py                   the paper's, for the phantoms (section 3.2)
    metric.py                    the paper's, for the metric (supplement B)
    bilevel.py                   beyond the paper: the loss on held-out classes, in episodes.py's episodes
    plus.py                  beyond the paper: four refinements, as method=sync_plus
"""
