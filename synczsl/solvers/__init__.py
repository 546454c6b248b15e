"""Numerical optimisation: tensors in, tensors and a certificate out. Nothing here knows of descriptions.

Read in this order:

    rows.py         labelled samples, visited in blocks and summed over ranks
    objective.py    a regularised linear model's objective, gradient and duality gap
    certified.py    `minimize`: preconditioned L-BFGS that stops on that gap
    products.py     the two matrix products that a solve spends its time in
    proximal.py     proximal gradient steps, and the projection on the simplex
"""
