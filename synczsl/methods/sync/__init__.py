"""Synthesized Classifiers for Zero-Shot Learning (Changpinyo, Chao, Gong and Sha, CVPR 2016).

Read in this order:

    ../../model/graph.py     similarities (equations 2 and 3) and synthesis (equation 4)
    plain.py                 the method: what is tuned, and what a fit is
    problem.py               base classifiers for a given graph (equation 5), by ../../training/linear.py
    phantoms.py              the choices of phantom classes, and where they start
    learned.py               the loop that learns a graph, and the paper's two objectives for it:
                             of the phantoms (section 3.2) and of the metric (supplement B)
    bilevel.py               beyond the paper: a third objective, the loss on held-out classes
    plus.py                  beyond the paper: four refinements, as method=sync_plus
"""
