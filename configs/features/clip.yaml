# The image encoder of an open_clip model: CLIP, SigLIP, MobileCLIP, BioCLIP. Needs the clip extra.
library: open_clip
name: ViT-B-32-quickgelu  # an architecture, hf-hub:ORG/REPO, or a folder
weights: null  # a pretrained tag or a file; null means openai, or else the only weights that the name has

# Preprocessing; null means as published for these weights.
resize: null
crop: null
interpolation: null
mean: null
std: null

precision: auto  # the fastest that keeps the results; or float32, bfloat16, int8

batch_size: null  # null means the fastest
workers: 4        # threads that decode images
