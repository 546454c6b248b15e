# Histograms of oriented gradients (392). They need no weights, and suit drawings, not photos.
name: gradients
resize: 48
crop: 48
mean: 0
std: 1

batch_size: 128
workers: 0  # threads that decode images
