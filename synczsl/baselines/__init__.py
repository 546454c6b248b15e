"""Other methods behind the same interface as SynC, one per file."""

from synczsl.baselines.ale import ALE
from synczsl.baselines.conse import ConSE
from synczsl.baselines.costa import COSTA
from synczsl.baselines.dap import DAP
from synczsl.baselines.eszsl import ESZSL
from synczsl.baselines.exemplar import Exemplar
from synczsl.baselines.iap import IAP
from synczsl.baselines.sje import SJE

__all__ = ["ALE", "COSTA", "DAP", "ESZSL", "IAP", "SJE", "ConSE", "Exemplar"]
