# SHIM
from synczsl.backbones.timm import is_square_crop as is_square_crop
