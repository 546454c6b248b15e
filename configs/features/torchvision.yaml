# Any torchvision classifier without its last layer: features.name=resnet50
name: ???
weights: IMAGENET1K_V1  # a torchvision version, or a file

# Preprocessing; null means as torchvision publishes it for these weights.
resize: null
crop: null
interpolation: null
mean: null
std: null

precision: auto  # bfloat16 where the processor has it; or float32, bfloat16
sizes: null      # input sizes whose features are averaged, as in [224,320]
power: 1         # a signed power of each feature; 0.5 is the square root

batch_size: null  # 4 or 8 on a CPU, 64 on a GPU
workers: 4        # threads that decode images
