"""The one exception that a user is meant to see."""


class InputError(ValueError):
    """Bad input. The message names the file, the place and the cause; commands print it alone."""
