"""The errors that are not our own fault."""


class InputError(ValueError):
    """Input that can't be used. The message names the place, the cause and the remedy."""


class TooLittleData(InputError):
    """There are too few labelled rows to fit a model."""


class Unreachable(InputError):
    """Kafka does not answer. Unlike any other `InputError`, trying again may help."""
