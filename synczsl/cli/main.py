"""The `synczsl` command, and the one place where an error becomes a message and an exit code."""

import importlib
import logging
import os
import sys
from collections.abc import Sequence

from synczsl.errors import InputError

COMMANDS = ("train", "predict", "report")
USAGE = """usage: synczsl COMMAND ...

  train     tune, train and evaluate; takes Hydra overrides such as dataset=cub loss=struct
  predict   classify images or features with a trained model
  report    turn runs into tables and plots

synczsl COMMAND --help says more."""


def main(arguments: Sequence[str] | None = None) -> None:
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help"):
        print(USAGE)
        return
    if command not in COMMANDS:
        sys.exit(f"Error: there is no command {command!r}; choose from {', '.join(COMMANDS)}.")
    if command != "train":  # Hydra sets up its own.
        logging.basicConfig(format="%(message)s")
        logging.getLogger("synczsl").setLevel(logging.INFO)
    try:
        importlib.import_module(f"synczsl.cli.{command}").main(rest)
        sys.stdout.flush()
    except InputError as error:
        sys.exit(f"Error: {error}")
    except BrokenPipeError:  # The reader, such as `head`, has all that it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        sys.exit(f"Error: {error.filename}: {error.strerror}." if error.filename else f"Error: {error}")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)
