# Any of timm's image encoders: features.name=vit_small_patch14_dinov2. Needs the timm extra.
library: timm
name: ???
weights: pretrained  # those that timm fetches for the name, or a file
pooling: null        # token, avg, max, avgmax, catavgmax or map; null means the model's own

# Preprocessing; null means as timm publishes it for the name.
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
