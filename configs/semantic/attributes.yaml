# Continuous attributes.
sources: [attributes]
path: null    # a file of attributes, vectors or texts, in place of the data set's own
variable: null      # the array to read, in a .mat, .npz, .h5 or .pt file that holds several
standardize: false  # give each column a mean of 0 and a deviation of 1 over the seen classes; for measurements
sigma: null   # the similarity's width, in units of the seen classes' median distance
weight: null  # with two sources, the first one's share
