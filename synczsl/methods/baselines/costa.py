"""COSTA (Mensink, Gavves and Snoek, CVPR 2014), with similarities standing in for co-occurrences."""

from dataclasses import dataclass

from synczsl.model.graph import GraphScorer
from synczsl.model.losses import OneVersusOther
from synczsl.training.grid import Hyperparameters, Setting, axis
from synczsl.training.linear import LAMS, fit_linear
from synczsl.training.method import Context, Fit, Method, Stage
from synczsl.training.similarity import plain_geometry, sigma_axis, weight_axes
from synczsl.training.training_set import TrainingSet

LOSS = OneVersusOther()  # One instance, so that every σ reuses the same solve.


@dataclass(frozen=True)
class COSTA(Method):
    """w_c = Σ_k s_ck w_k over the seen classes' one-versus-other classifiers, as the SynC paper runs it."""

    lam: Setting = None
    sigma: Setting = None
    weight: Setting = None

    ignores_rotation = True

    def stages(self, classes: int, sources: int) -> list[Stage]:
        lam = axis("loss.lam", self.lam, LAMS, is_path=True)
        return [Stage(self, [lam, sigma_axis(self.sigma, range(-7, 4)), *weight_axes(self.weight, sources)])]

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        linear = fit_linear(seen, LOSS, hyper["lam"], context, start=context.warm)
        graph = plain_geometry(seen).graph(seen.embeddings, hyper["sigma"], hyper.get("weight"))
        scorer = GraphScorer(**graph._asdict(), bases=linear.weights.double())
        return Fit(scorer, linear.metrics, linear.warm)
