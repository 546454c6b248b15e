# Any torchvision classifier without its last layer: features.name=resnet50
name: ???
weights: IMAGENET1K_V1  # a torchvision version, or a file

# Preprocessing; null means as torchvision publishes it for these weights.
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
