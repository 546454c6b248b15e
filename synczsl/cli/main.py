"""The `synczsl` command."""

import importlib
import logging
import sys
from collections.abc import Sequence

from synczsl import __version__
from synczsl.cli.process import plain_exits

COMMANDS = ("check", "train", "predict", "evaluate", "teach", "info", "export", "extract", "report")
USAGE = """usage: synczsl COMMAND ...

  check     say what a folder of your own data holds, and all that is wrong with it
  train     tune, train and evaluate; takes Hydra overrides such as dataset=cub loss=struct
  predict   classify images or features with a trained model
  evaluate  score a trained model on labelled images or features
  teach     few-shot update: make a new model that has also learned from a few labelled examples
  info      say what a model is, takes and knows
  export    write a model as ONNX, or as a torch.export program
  extract   write features for other code, as .npy or as xlsa17's .mat files
  report    turn runs into tables and plots

synczsl COMMAND --help says more; synczsl --version gives the version."""


def main(arguments: Sequence[str] | None = None) -> None:
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help"):
        print(USAGE)
        return
    if command == "--version":
        print(f"synczsl {__version__}")
        return
    if command not in COMMANDS:
        sys.exit(f"Error: there is no command {command!r}; choose from {', '.join(COMMANDS)}.")
    from synczsl.data.findings import each_once  # It imports NumPy, which the usage should not wait for.

    if command != "train":  # Hydra sets up its own.
        logging.basicConfig(format="%(message)s")
        logging.getLogger("synczsl").setLevel(logging.INFO)
    with plain_exits(), each_once():
        importlib.import_module(f"synczsl.cli.{command}").main(rest)
