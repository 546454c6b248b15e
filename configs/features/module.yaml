# Any torch.nn.Module. Outputs with a spatial or a token axis are averaged over it.
name: module
_target_: ???  # the function or class that builds it: package.factory
args: {}       # its arguments, as plain values: +features.args.depth=50
method: null   # a method or child to call in place of forward
weights: null  # a file, or builtin if the target loads trained weights by itself

resize: 256    # the shorter side, before the centre crop
crop: 224
interpolation: bilinear
mean: [0.485, 0.456, 0.406]  # one number or three, for pixels from 0 to 1
std: [0.229, 0.224, 0.225]

precision: auto  # the fastest that keeps the results; or float32, bfloat16, int8
sizes: null      # input sizes whose features are averaged, as in [224,320]
power: 1         # a signed power of each feature; 0.5 is the square root

batch_size: null  # null means the fastest
workers: 4        # threads that decode images
