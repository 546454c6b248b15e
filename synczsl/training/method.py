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

# Where a fit may begin. It changes how long a solve takes, and never what its certificate is about.
WarmStart = Mapping[str, Tensor]


@dataclass(frozen=True)
class Context:
    """The circumstances of a fit."""

    seed: int = 0
    tolerance: float = 1e-3  # the relative duality gap that ends a solve
    max_iterations: int = 1000
    report: Report = silent
    checkpoint: Checkpoint = FORGETFUL
    warm: WarmStart = field(default_factory=dict)  # an earlier `Fit.warm`; to be read, not changed
    saves_each_round: bool = False  # true of the final fit; a fold saves after many fits at once
    is_fold: bool = False  # whether the fit is only to be scored: nobody sees its gap, or stores it

    def at(self, step: object) -> "Context":
        """The same, with the checkpoint of one `step` of the work."""
        return replace(self, checkpoint=self.checkpoint / step)

    def quietly_at(self, step: object) -> "Context":
        """For an inner `step`, whose progress nobody should see."""
        return replace(self.at(step), report=silent)

    def starting_from(self, warm: WarmStart) -> "Context":
        return replace(self, warm=warm)


@dataclass(frozen=True)
class Fit:
    """What `Method.fit` returns. `figures` is another name for `metrics`."""

    scorer: Scorer
    metrics: dict[str, float] = field(default_factory=dict)  # such as the objective and its gap
    warm: WarmStart = field(default_factory=dict)  # where the next fit on these rows may begin
    gap_covers: str = ""  # what the gap certifies, if that is less than the whole model
    warnings: Sequence[str] = ()  # shown if this is the final fit
    figures: InitVar[dict[str, float] | None] = None

    def __post_init__(self, figures: dict[str, float] | None) -> None:
        object.__setattr__(self, "metrics", self.metrics or figures or {})
        object.__setattr__(self, "figures", self.metrics)


class Stage(NamedTuple):
    """`axes` are searched jointly, by fitting `method`, while other hyper-parameters stay at their best."""

    method: "Method"
    axes: Sequence[Axis]


class Method(ABC):
    """A method's settings. It holds nothing that it has learned."""

    needs_binary_descriptions: ClassVar[bool] = False  # if so, they are cut as `semantic=binary` cuts them
    ignores_rotation: ClassVar[bool] = False  # whether turning the features changes no score; it tunes faster

    @abstractmethod
    def stages(self, classes: int, sources: int) -> list[Stage]:
        """What to search, in order, for so many seen classes and semantic sources. The last fits `self`."""

    @abstractmethod
    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit: ...

    def working_numbers(self, rows: int, width: int, classes: int, folds: int) -> int:
        """How many float32 numbers tuning holds beside the features, where that grows with N or D²."""
        return 0


class PrototypeMethod(Method):
    """A method whose models can be taught and adapted. Its scores must be linear in the features."""

    @abstractmethod
    def prototype_space(
        self, seen: TrainingSet, hyper: Hyperparameters, scorer: Scorer
    ) -> PrototypeSpace: ...
