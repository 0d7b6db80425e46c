"""The error that users can mend themselves."""


class InputError(ValueError):
    """Bad input or settings. The message names the place and the cause; the command line exits with status 2."""


class NewerFormat(InputError):
    """Sound data that a later release has stored."""
