"""The one exception type for bad input."""


class InputError(ValueError):
    """A file, an array or an option cannot be used. The message names it and the cause."""
