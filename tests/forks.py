"""Programs in processes of their own, forked from a server that imports PyTorch and the like only once.

The server imports nothing of synczsl, so a fork may run a released commit's code. It lacks Hydra too.
"""

import multiprocessing
import os
import socket
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from subprocess import CompletedProcess

REPO = Path(__file__).parents[1]
PRELOADED = ["torch", "torchvision", "pandas", "sklearn.model_selection", "matplotlib.figure"]
TIMEOUT = 600


def _as_python(code, arguments, cwd, environment, outputs):
    """Make the fork what `python -c CODE ARGUMENTS` would be."""
    import torch

    for stream, file in zip((sys.stdout, sys.stderr), outputs, strict=True):
        os.dup2(os.open(file, os.O_WRONLY | os.O_CREAT), stream.fileno())
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(cwd)
    sys.path.insert(0, str(cwd))
    sys.argv = ["-c", *arguments]
    del sys.modules["tests"]  # A released commit has its own.
    multiprocessing.set_start_method(None, force=True)
    torch.set_num_threads(1)
    exec(code, {"__name__": "__main__"})


@contextmanager
def _started(code, arguments, cwd, environment):
    """Start a fork, and yield the function that waits for its end."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)
    words = [str(argument) for argument in arguments]
    with tempfile.TemporaryDirectory() as folder:
        outputs = Path(folder, "stdout"), Path(folder, "stderr")
        process = context.Process(target=_as_python, args=(code, words, cwd, environment, outputs))
        process.start()

        def wait():
            process.join(TIMEOUT)
            stdout, stderr = (file.read_text(encoding="utf-8") for file in outputs)
            return CompletedProcess(words, process.exitcode, stdout, stderr)

        try:
            yield wait
        finally:
            process.kill()


def forked(code, *arguments, cwd=REPO):
    """As `subprocess.run` of `python -c CODE ARGUMENTS`, with the output captured as text."""
    with _started(code, arguments, cwd, dict(os.environ)) as wait:
        return wait()


def train_on_two_ranks(*arguments):
    """Run `train.py` twice at once, with the variables that torchrun sets. Both must succeed."""
    code = (REPO / "train.py").read_text(encoding="utf-8")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        free_port = listener.getsockname()[1]
    shared = os.environ | {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "GLOO_SOCKET_IFNAME": "lo"}
    shared |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port)}
    with (
        _started(code, arguments, REPO, shared | {"RANK": "0", "LOCAL_RANK": "0"}) as wait_for_first,
        _started(code, arguments, REPO, shared | {"RANK": "1", "LOCAL_RANK": "1"}) as wait_for_second,
    ):
        first, second = wait_for_first(), wait_for_second()
    assert (first.returncode, second.returncode) == (0, 0), first.stderr + second.stderr
