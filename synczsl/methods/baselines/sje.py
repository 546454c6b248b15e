"""Structured joint embedding (Akata, Reed, Walter, Lee and Schiele, CVPR 2015)."""

from dataclasses import dataclass

from synczsl.model.losses import CrammerSinger
from synczsl.model.scorer import Bilinear
from synczsl.training.grid import Hyperparameters, Setting, axis, powers
from synczsl.training.linear import Synthesis, fit_linear
from synczsl.training.method import Context, Fit, Method, Stage
from synczsl.training.training_set import TrainingSet


@dataclass(frozen=True)
class SJE(Method):
    """min over M of mean max_c [Δ(c, y) + (a_c − a_y)ᵀ M x] + λ/2 ‖M‖², with a 0/1 margin Δ.

    Its authors regularise by stopping SGD early; the penalty does that here, so the optimum is certified.
    """

    lam: Setting = None

    def stages(self, classes: int, sources: int) -> list[Stage]:
        return [Stage(self, [axis("loss.lam", self.lam, powers(2, -10, -24), is_path=True)])]

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        synthesis = seen.memo("embeddings", lambda: Synthesis.of(seen.embeddings))
        linear = fit_linear(seen, CrammerSinger(), hyper["lam"], context, synthesis, penalize_bases=True)
        return Fit(Bilinear(matrix=synthesis.inverse @ linear.weights.double()), linear.figures)

    def working_numbers(self, rows: int, width: int, classes: int, folds: int) -> int:
        return rows * classes
