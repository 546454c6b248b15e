# EfficientNet-Lite0's last pooling layer (1,280). Kept for the models and commands of earlier releases.
name: efficientnet_lite0
weights: builtin  # the extra's own, or a file

# Preprocessing; null means 256, 224, bilinear, 0.498 and 0.502.
resize: null
crop: null
interpolation: null
mean: null
std: null

precision: auto  # the fastest that keeps the results; or float32, bfloat16, int8
sizes: null      # input sizes whose features are averaged, as in [224,320]
power: 1         # a signed power of each feature; 0.5 is the square root

batch_size: null  # null means the fastest
workers: 4        # threads that decode images
