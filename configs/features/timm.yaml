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

precision: auto  # bfloat16 where the processor has it; or float32, bfloat16
sizes: null      # input sizes whose features are averaged, as in [224,320]
power: 1         # a signed power of each feature; 0.5 is the square root

batch_size: null  # 4 or 8 on a CPU, 64 on a GPU
workers: 4        # threads that decode images
