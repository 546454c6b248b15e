# Histograms of oriented gradients (392). They need no weights, and suit drawings, not photos.
name: gradients
resize: 48
crop: 48
mean: 0
std: 1

precision: float32  # always
sizes: null      # input sizes whose features are averaged, as in [224,320]
power: 1         # a signed power of each feature; 0.5 is the square root

batch_size: 128
workers: 0  # threads that decode images
