# Continuous attributes.
sources: [attributes]
path: null    # a file of attributes, vectors or texts, in place of the data set's own
sigma: null   # the similarity's width, in units of the seen classes' median distance
weight: null  # with two sources, the first one's share
