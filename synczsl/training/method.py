"""The interface behind which SynC and every other method is tuned, trained and saved."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass, field, replace
from typing import ClassVar, NamedTuple

from torch import Tensor

from synczsl.model.prototypes import PrototypeSpace
from synczsl.model.scorer import Scorer
from synczsl.runtime.checkpoint import FORGETFUL, Checkpoint
from synczsl.runtime.progress import Report, silent
from synczsl.training.grid import Axis, Hyperparameters
from synczsl.training.training_set import TrainingSet

# Initial values for a fit. They change how long a solve takes, never the problem that it solves.
WarmStart = Mapping[str, Tensor]


@dataclass(frozen=True)
class Context:
    """How a fit runs: its seed, stopping rule, progress reports, checkpoint and warm start.

    Attributes
    ----------
    seed : int
        Fixes the fit's random choices.
    tolerance : float
        The relative duality gap that ends a solve.
    max_iterations : int
        The limit on a solve.
    warm : mapping of str to Tensor
        An earlier `Fit.warm`; to be read, not changed.
    """

    seed: int = 0
    tolerance: float = 1e-3
    max_iterations: int = 1000
    report: Report = silent
    checkpoint: Checkpoint = FORGETFUL
    warm: WarmStart = field(default_factory=dict)
    saves_each_round: bool = False  # true of the final fit; a fold saves after many fits at once
    is_fold: bool = False  # whether the fit is only to be scored: nobody sees its gap, or stores it

    def at(self, step: object) -> "Context":
        """The same, with the checkpoint of one `step` of the work."""
        return replace(self, checkpoint=self.checkpoint / step)

    def quietly_at(self, step: object) -> "Context":
        """As `at`, with progress reports turned off."""
        return replace(self.at(step), report=silent)

    def starting_from(self, warm: WarmStart) -> "Context":
        return replace(self, warm=warm)


@dataclass(frozen=True)
class Fit:
    """What `Method.fit` returns. `figures` is another name for `metrics`.

    Attributes
    ----------
    scorer : Scorer
        What was learned.
    metrics : dict of str to float
        Numbers to report, such as the objective and its gap.
    warm : mapping of str to Tensor
        A warm start for the next fit on these samples.
    """

    scorer: Scorer
    metrics: dict[str, float] = field(default_factory=dict)
    warm: WarmStart = field(default_factory=dict)
    gap_covers: str = ""  # what the gap certifies, if that is less than the whole model
    warnings: Sequence[str] = ()  # shown if this is the final fit
    figures: InitVar[dict[str, float] | None] = None

    def __post_init__(self, figures: dict[str, float] | None) -> None:
        object.__setattr__(self, "metrics", self.metrics or figures or {})
        object.__setattr__(self, "figures", self.metrics)


class Stage(NamedTuple):
    """One step of the search. Hyper-parameters of other stages stay at their best.

    Attributes
    ----------
    method : Method
        What is fitted at each point.
    axes : list of Axis
        The hyper-parameters that are searched jointly, each made by `axis`.
    among_seen : bool
        Whether they concern the seen classes' own classifiers, so that folds share classes.
    """

    method: "Method"
    axes: Sequence[Axis]
    among_seen: bool = False


class Method(ABC):
    """A zero-shot method: what to search, and how to fit. It holds settings, and nothing that it has learned.

    Subclass it as a frozen dataclass, and define `stages` and `fit`.

    Attributes
    ----------
    ignores_rotation : bool
        Whether rotating the features would change no score, which lets it tune faster.
    """

    needs_binary_descriptions: ClassVar[bool] = False  # if so, they are cut as `semantic=binary` cuts them
    ignores_rotation: ClassVar[bool] = False
    is_trained: ClassVar[bool] = True  # if not, it needs no seen class, and gives the seen ones no advantage

    @abstractmethod
    def stages(self, classes: int, sources: int) -> list[Stage]:
        """Say which hyper-parameters to search, and in which order.

        Parameters
        ----------
        classes : int
            The number of seen classes.
        sources : int
            The number of semantic sources.

        Returns
        -------
        list of Stage
            The last must fit `self`.
        """

    @abstractmethod
    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        """Train with given hyper-parameters, and change none of the arguments.

        Parameters
        ----------
        seen : TrainingSet
            The seen classes' samples and embeddings, or a fold of them.
        hyper : dict of str to float
            A value for each axis of `stages`, by the last part of its key.
        context : Context
            The seed, tolerance and warm start.

        Returns
        -------
        Fit
            The scorer that was learned.
        """

    def generalized_candidates(self, hyper: Hyperparameters) -> list[Hyperparameters]:
        """Variants of the tuned `hyper`, to be compared where seen and unseen classes compete."""
        return [hyper]

    def on_text_classifier(self, logit_scale: float, holds_classes_out: bool) -> "TextMethod | None":
        """The variant for class vectors that lie in the features' own space, if this method has one."""
        return None

    def working_numbers(self, rows: int, width: int, classes: int, folds: int) -> int:
        """How many float32 numbers tuning holds beside the features, where that grows with N or D²."""
        return 0


@dataclass(frozen=True, kw_only=True)
class TextMethod(Method):
    """A method that starts from the text classifier, logit_scale · ⟨x, t⟩, whose scores are calibrated."""

    logit_scale: float = 100.0
    holds_classes_out: bool = True  # whether there are enough seen classes for class-wise folds

    def on_text_classifier(self, logit_scale: float, holds_classes_out: bool) -> "TextMethod":
        return replace(self, logit_scale=logit_scale, holds_classes_out=holds_classes_out)


class PrototypeMethod(Method):
    """A method that supports few-shot and transductive updates. Its scores must be linear in x."""

    @abstractmethod
    def prototype_space(self, seen: TrainingSet, hyper: Hyperparameters, scorer: Scorer) -> PrototypeSpace:
        """The space in which updates move the classes of a `scorer` that `fit` gave for these arguments."""
