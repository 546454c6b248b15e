# ResNet-101's last pooling layer (2,048).
name: resnet101
weights: IMAGENET1K_V1  # a torchvision version, or a file

# Preprocessing; null means as torchvision publishes it for these weights.
resize: null
crop: null
interpolation: null
mean: null
std: null

batch_size: null  # 4 on a CPU, 64 on a GPU
workers: 4        # threads that decode images
