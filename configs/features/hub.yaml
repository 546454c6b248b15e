# A model of the Hugging Face hub, or its folder. features=facebook/dinov2-small is short for this choice.
library: hub    # transformers, timm or open_clip, told by the model's files
name: ???       # ORG/NAME, or a folder
revision: null  # a commit, branch or tag; null means main, as it was when first downloaded

# Preprocessing; null means the model's own.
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
