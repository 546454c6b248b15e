"""A name for each run of a sweep that says what was swept, such as `loss=ovo,seed=1`."""

import re
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

LONGEST_NAME = 120


def sweep_name(own: Any) -> str:
    """From a job's Hydra config. Empty if nothing varies. It is safe as a folder's name."""
    given = [f"{key}={values}" for key, values in (own.sweeper.get("params") or {}).items()]
    with suppress(OSError, OmegaConfBaseException):  # The job has only its own values; the sweep kept all.
        given += _as_typed(OmegaConf.load(Path(own.sweep.dir) / "multirun.yaml").hydra.overrides.task)
    parser = OverridesParser.create()
    try:
        is_swept = {each.key_or_group: each.is_sweep_override() for each in parser.parse_overrides(given)}
        overrides = parser.parse_overrides(_as_typed(own.overrides.task))
    except HydraException:
        return ""
    values = {each.key_or_group: str(each.get_value_element_as_str()).strip("'\"") for each in overrides}
    parts = [f"{key}={PurePath(value).name}" for key, value in values.items() if is_swept.get(key)]
    return re.sub(r"[^\w=,.+-]", "_", ",".join(parts))[:LONGEST_NAME]


def _as_typed(overrides: Any) -> Any:
    """Unresolved, since a folder's name may hold `${`."""
    return OmegaConf.to_container(overrides, resolve=False)
