"""The package's own errors and warning."""


class DiffusionBCError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(DiffusionBCError, ValueError):
    """An argument or a file cannot be used. The message names the cause and the remedy."""


class NumericalError(DiffusionBCError, RuntimeError):
    """A result could not be computed reliably, so none is returned."""


class ValidityWarning(UserWarning):
    """A result lies outside the range of its formula, or is less accurate than was asked for."""
