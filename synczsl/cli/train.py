"""`synczsl train`: Hydra around `run`. Nothing heavy is imported before a job starts."""

import gc
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path, PurePath
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from synczsl.cli.arguments import (
    for_hydra,
    for_shell,
    with_folders_as_overrides,
    with_out_as_override,
    with_overrides,
)
from synczsl.cli.hydra_configs import explain, with_backbones_as_choices
from synczsl.cli.process import keep_freed_memory, plain_exits
from synczsl.errors import InputError
from synczsl.runtime.configs import CONFIGS

LONGEST_NAME = 120


def sweep_name(hydra_config: Any) -> str:
    """What this job sweeps, such as `loss=ovo,seed=1`, safe as a folder's name. Empty if nothing varies."""
    given = [f"{key}={values}" for key, values in (hydra_config.sweeper.get("params") or {}).items()]
    with suppress(OSError, OmegaConfBaseException):  # The job has only its own values; the sweep kept all.
        sweep = OmegaConf.load(Path(hydra_config.sweep.dir) / "multirun.yaml")
        given += _as_typed(sweep.hydra.overrides.task)
    parser = OverridesParser.create()
    try:
        is_swept = {each.key_or_group: each.is_sweep_override() for each in parser.parse_overrides(given)}
        overrides = parser.parse_overrides(_as_typed(hydra_config.overrides.task))
    except HydraException:
        return ""
    values = {each.key_or_group: str(each.get_value_element_as_str()).strip("'\"") for each in overrides}
    parts = [f"{key}={PurePath(value).name}" for key, value in values.items() if is_swept.get(key)]
    return re.sub(r"[^\w=,.+-]", "_", ",".join(parts))[:LONGEST_NAME]


def _as_typed(overrides: Any) -> Any:
    """Unresolved, since a folder's name may hold `${`."""
    return OmegaConf.to_container(overrides, resolve=False)


def has_several_ranks() -> bool:
    return int(os.environ.get("WORLD_SIZE", "1")) > 1


@cache
def _load_run() -> Callable[..., dict[str, Any]]:
    """Import `run` with garbage collection paused, which saves a second on importing torch."""
    gc.disable()
    from synczsl.cli.run import run

    gc.freeze()
    gc.enable()
    keep_freed_memory()
    return run


def _check_no_launcher(launcher: str) -> None:
    """Hydra uses a launcher only in a sweep, and says nothing otherwise."""
    if "slurm" in launcher:
        raise InputError("Without -m the job would not go to Slurm, but train on this machine. Add -m.")
    if launcher != "basic":
        print(f"The launcher {launcher} has no effect without -m.", file=sys.stderr)


def job(config: DictConfig) -> float | None:
    """One run. A sweeper gets its cross-validation score, never its test score."""
    hydra_config = HydraConfig.get()
    folder, is_sweep = Path(hydra_config.runtime.output_dir), hydra_config.mode == RunMode.MULTIRUN
    # Given the error, Hydra names the job and goes on with the sweep; ranks would then fall out of step.
    with nullcontext() if is_sweep and not has_several_ranks() else plain_exits():
        if not is_sweep:
            _check_no_launcher(hydra_config.runtime.choices["hydra/launcher"])
        try:
            name = sweep_name(hydra_config) if is_sweep else None
            return _load_run()(config, folder, hydra_config.runtime.choices, name)["cross_validation"]
        except KeyboardInterrupt:
            if (folder / "checkpoint").exists():
                where = f"hydra.sweep.dir={folder.parent}" if is_sweep else f"hydra.run.dir={folder}"
                print(f"To resume, repeat the command with {for_shell(where)}", file=sys.stderr)
            raise


@contextmanager
def _as_one_rank(arguments: list[str]) -> Iterator[list[str]]:
    """Join torchrun's ranks, and yield this one's arguments: only the first writes in the run's folder."""
    import torch
    import torch.distributed as dist

    has_nccl = torch.cuda.is_available() and dist.is_nccl_available()
    # A tensor's device picks its back end.
    dist.init_process_group("cpu:gloo,cuda:nccl" if has_nccl else "gloo")
    try:
        with tempfile.TemporaryDirectory() as scratch:
            aside = [f"hydra.{kind}.dir='{scratch}'" for kind in ("run", "sweep")]
            aside += ["hydra/job_logging=disabled", "hydra/hydra_logging=disabled"]
            yield with_overrides(arguments, aside) if dist.get_rank() else arguments
    finally:
        dist.destroy_process_group()


def main(arguments: Sequence[str]) -> None:
    """Train one run, or with `-m` a sweep.

    Parameters
    ----------
    arguments : sequence of str
        Hydra's overrides and flags, such as `["dataset=cub", "loss=struct"]`, and perhaps a data folder.
    """
    arguments = with_backbones_as_choices(with_folders_as_overrides(with_out_as_override(arguments)))
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then hands errors on, instead of printing a traceback.
    as_this_rank = _as_one_rank if has_several_ranks() else nullcontext
    with as_this_rank(for_hydra(arguments)) as words:
        sys.argv[1:] = words  # Hydra reads nothing else.
        try:
            hydra.main(str(CONFIGS), "train", version_base="1.3")(job)()
        except (HydraException, OmegaConfBaseException) as error:
            raise InputError(explain(error, arguments)) from error
        except ValueError as error:  # That is how `logging` says that it cannot open the run's log.
            raise error.__cause__ if isinstance(error.__cause__, PermissionError) else error from None
