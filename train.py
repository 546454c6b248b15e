"""The same as `synczsl train`: python train.py dataset=cub loss=struct"""

import sys

from synczsl.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
