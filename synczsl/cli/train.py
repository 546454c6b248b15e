"""`synczsl train`: Hydra around `run`. Nothing heavy is imported before a job starts."""

import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from synczsl.cli.allocator import keep_freed_memory
from synczsl.cli.configs import CONFIGS, explain, offer_torchvision_models
from synczsl.cli.exits import plain_exits
from synczsl.errors import InputError


def job(config: DictConfig) -> float | None:
    """One run. A sweeper gets its cross-validation score, never its test score."""
    from synczsl.cli.run import run

    keep_freed_memory()
    own = HydraConfig.get()
    # In a sweep Hydra gets the error, so that it can name the job and let the others finish.
    with nullcontext() if own.mode == RunMode.MULTIRUN else plain_exits():
        return run(config, Path(own.runtime.output_dir), own.runtime.choices)["cross_validation"]


def main(arguments: Sequence[str]) -> None:
    offer_torchvision_models(arguments)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then hands errors on, instead of printing a traceback.
    launch = nullcontext(arguments)
    if int(os.environ.get("WORLD_SIZE", 1)) > 1:
        from synczsl.cli.torchrun import joined

        launch = joined(arguments)  # type: ignore[assignment]
    with launch as own_arguments:
        sys.argv[1:] = own_arguments
        try:
            hydra.main(str(CONFIGS), "train", version_base="1.3")(job)()
        except (HydraException, OmegaConfBaseException) as error:
            raise InputError(explain(error, arguments)) from error
