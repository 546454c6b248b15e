# SHIM
from synczsl.backbones.backbone import features_config as features_config
