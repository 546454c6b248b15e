"""Structured joint embedding (Akata, Reed, Walter, Lee and Schiele, CVPR 2015)."""

from dataclasses import dataclass

from synczsl.model.losses import CrammerSinger
from synczsl.model.scorer import Bilinear
from synczsl.training.grid import Hyperparameters, Setting, axis, powers
from synczsl.training.linear import Span, fit_linear
from synczsl.training.memo import memoized
from synczsl.training.method import Context, Fit, Method, Stage
from synczsl.training.training_set import TrainingSet


@dataclass(frozen=True)
class SJE(Method):
    """min over M of mean max_c [Δ(c, y) + (a_c − a_y)ᵀ M x] + λ/2 ‖M‖², with a 0/1 margin Δ.

    Its authors regularise by stopping SGD early; the penalty does that here, so the optimum is certified.
    """

    lam: Setting = None

    ignores_rotation = True

    def stages(self, classes: int, sources: int) -> list[Stage]:
        return [Stage(self, [axis("loss.lam", self.lam, powers(2, -10, -24), is_path=True)])]

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        span = _span_of_embeddings(seen)
        linear = fit_linear(
            seen, CrammerSinger(), hyper["lam"], context, span, start=context.warm, penalize_bases=True
        )
        return Fit(Bilinear(matrix=span.inverse @ linear.weights.double()), linear.metrics, linear.warm)

    def working_numbers(self, rows: int, width: int, classes: int, folds: int) -> int:
        return rows * classes


@memoized
def _span_of_embeddings(seen: TrainingSet) -> Span:
    return Span.of(seen.embeddings)
