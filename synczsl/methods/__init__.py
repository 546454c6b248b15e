"""The registry of methods. Importing it also defines every scorer that a model file may hold."""

from synczsl.methods.baselines.ale import ALE
from synczsl.methods.baselines.conse import ConSE
from synczsl.methods.baselines.costa import COSTA
from synczsl.methods.baselines.dap import DAP
from synczsl.methods.baselines.eszsl import ESZSL
from synczsl.methods.baselines.iap import IAP
from synczsl.methods.baselines.sje import SJE
from synczsl.methods.exemplar import Exemplar
from synczsl.methods.sync.method import SynC
from synczsl.methods.sync.plus import SynCPlus
from synczsl.methods.text.cosine import Cosine
from synczsl.methods.text.peers import LinearProbe, TipAdapter
from synczsl.training.method import Method

# By the names of their files in configs/method/.
METHODS: dict[str, type[Method]] = {
    "sync": SynC,
    "sync_plus": SynCPlus,
    "exemplar": Exemplar,
    "ale": ALE,
    "conse": ConSE,
    "costa": COSTA,
    "dap": DAP,
    "eszsl": ESZSL,
    "iap": IAP,
    "sje": SJE,
}
# These need class vectors in the features' own space.
TEXT_METHODS: dict[str, type[Method]] = {
    "cosine": Cosine,
    "linear_probe": LinearProbe,
    "tip_adapter": TipAdapter,
}
