"""Errors whose message is written for the user; the command prints them without a traceback."""


class MCCAVIError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(MCCAVIError, ValueError):
    """A file, option or array cannot be used. The message names the place and the cause."""


class ModelError(MCCAVIError, ValueError):
    """A model cannot be fitted as written. The message names the factor or variable."""
