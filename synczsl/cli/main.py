"""The `synczsl` command."""

import gc
import logging
import pkgutil
import sys
from collections.abc import Sequence

from synczsl import __version__
from synczsl.cli.process import plain_exits

# Each command's function, which is imported only when it is called for.
COMMANDS = {
    "fit": "data_commands:fit",
    "check": "data_commands:check",
    "train": "train:main",
    **{name: f"model_commands:{name}" for name in ("predict", "evaluate", "teach", "info", "export")},
    "extract": "data_commands:extract",
    "report": "data_commands:report",
}
GC_THRESHOLD = 50_000  # Collecting every 700 objects, as Python does, adds a second to importing torch.
USAGE = """usage: synczsl COMMAND ...

  fit       train the best model for a folder of your own, with every choice made for you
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
    """Run a command. Bad input ends the process with one message and no traceback.

    Parameters
    ----------
    arguments : sequence of str, optional
        The command's name, then its arguments. By default, those of the process.
    """
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help"):
        print(USAGE)
        return
    if command == "--version":
        print(f"synczsl {__version__}")
        return
    if command not in COMMANDS:
        sys.exit(f"Error: there is no command {command!r}; choose from {', '.join(COMMANDS)}.")
    gc.set_threshold(GC_THRESHOLD)
    from synczsl.data.findings import each_once  # It imports NumPy, which the usage should not wait for.

    if command not in ("train", "fit"):  # Hydra sets up its own.
        logging.basicConfig(format="%(message)s")
        logging.getLogger("synczsl").setLevel(logging.INFO)
    with plain_exits(), each_once():
        pkgutil.resolve_name(f"synczsl.cli.{COMMANDS[command]}")(rest)
