"""The errors that are the input's fault, not ours."""


class InputError(ValueError):
    """Input that can't be used. The message names the place, the cause and the remedy."""


class TooLittleData(InputError):
    """There are too few labelled rows to fit a model."""
