"""The `synczsl` command: the only code that knows Hydra or argparse.

A command parses its arguments and calls the library; no feature is written here. Heavy imports stand inside
the functions, so that `--help` waits for neither torch nor matplotlib.

Read in this order:

- `main`: the list of commands.
- `train`: Hydra around one run, or a sweep. `arguments` prepares its command line, and `hydra_configs`
  composes configs and explains Hydra's errors.
- `model_commands`: predict, evaluate, teach, info and export, with the flags that they share.
- `data_commands`: check, extract and report.
- `process`: what a command does to its whole process, such as turning an error into an exit code.
"""
