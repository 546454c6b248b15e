# The data set's stored features if it has any; else its usual backbone on its images.
name: auto

# For that backbone.
precision: auto  # the fastest that keeps the results; or float32, bfloat16, int8
sizes: null      # input sizes whose features are averaged, as in [224,320]
power: 1         # a signed power of each feature; 0.5 is the square root
