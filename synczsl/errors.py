"""The one exception that a user is meant to see, and the wording of its messages."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

# How Python callers say what a message names by config key or by flag. Other keys are among the options.
_IN_PYTHON = {
    "loss.lam": "lam",
    "semantic.sigma": "sigma",
    "tune.scheme": "tune",
    "tune.folds": "folds",
    "tune.criterion": "criterion",
    "tune=samplewise": 'tune="samplewise"',
    "tune=classwise": 'tune="classwise"',
    "generalized=true": "generalized=True",
    "calibrate=false": "calibrate=False",
    "semantic.path=FILE": "semantic_path=FILE",
    "semantic.templates": "templates",
    "Add semantic=clip": 'Give semantic="clip"',
    "with --labels FILE": "with y",
    "Use features=clip": 'Give features="clip"',
    "--weights FOLDER": "weights=FOLDER to load",
    "--weights FILE": "weights=FILE to load",
}
_KEYS = "|".join(map(re.escape, _IN_PYTHON))
_NOT_PYTHON = re.compile(
    rf"(?<![\w'/])(?:{_KEYS}|(?:semantic|method|phantom)\.([a-z_]+)(?= must be|,|\.$)|--backbone (\S+))"
)


class InputError(ValueError):
    """Bad input. The message names the file, the place and the cause; commands print it alone."""


def one_line(text: str, most: int = 200) -> str:
    """`text` on one line. Past `most` characters it is cut, between words if it has several."""
    line = " ".join(text.split())
    if len(line) <= most:
        return line
    whole_words = line[:most].rsplit(" ", 1)[0]
    return f"{whole_words} …"


def brief(error: BaseException, most: int = 200) -> str:
    """A library's error as a cause for our own message: its text on one line, or else its type."""
    return one_line(str(error), most) or type(error).__name__


@contextmanager
def naming_arguments() -> Iterator[None]:
    """Reword an InputError for a Python caller, who has never seen a config key or a flag."""
    try:
        yield
    except InputError as error:
        error.args = (_NOT_PYTHON.sub(_in_python, str(error)),)
        raise


def _in_python(found: re.Match[str]) -> str:
    option, target = found.groups()
    if option:
        return f"options[{option!r}]"
    return f"backbone={target!r} to load" if target else _IN_PYTHON[found[0]]
