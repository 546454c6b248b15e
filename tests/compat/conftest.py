from tests.cli.conftest import data, googlenet, googlenet_file, small  # noqa: F401  (fixtures)
