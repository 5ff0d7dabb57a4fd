"""The warnings that solarrestore gives."""

__all__ = [
    "ConvergenceWarning",
    "OpticsWarning",
    "QualityWarning",
    "SolarRestoreWarning",
    "SpoiltFrameWarning",
]


class SolarRestoreWarning(UserWarning):
    """The base of every warning from this package.

    Examples
    --------
    Silence them all:

    >>> import warnings
    >>> from solarrestore.exceptions import SolarRestoreWarning
    >>> with warnings.catch_warnings(action="ignore", category=SolarRestoreWarning):
    ...     pass  # restore here
    """


class OpticsWarning(SolarRestoreWarning):
    """The optics are unknown, or contradict the frames, so the contrast is not calibrated.

    Examples
    --------
    Accept guessed optics:

    >>> import warnings
    >>> from solarrestore.exceptions import OpticsWarning
    >>> with warnings.catch_warnings(action="ignore", category=OpticsWarning):
    ...     pass  # restore here
    """


class SpoiltFrameWarning(SolarRestoreWarning):
    """A frame was left out of its burst.

    Examples
    --------
    Insist on every frame:

    >>> import warnings
    >>> from solarrestore.exceptions import SpoiltFrameWarning
    >>> with warnings.catch_warnings(action="error", category=SpoiltFrameWarning):
    ...     pass  # restore here
    """


class ConvergenceWarning(SolarRestoreWarning):
    """A solver stopped before its result had settled.

    Examples
    --------
    Insist on convergence:

    >>> import warnings
    >>> from solarrestore.exceptions import ConvergenceWarning
    >>> with warnings.catch_warnings(action="error", category=ConvergenceWarning):
    ...     pass  # restore here
    """


class QualityWarning(SolarRestoreWarning):
    """A result may be worse than its input, in whole or in part.

    Examples
    --------
    Stop at a doubtful result:

    >>> import warnings
    >>> from solarrestore.exceptions import QualityWarning
    >>> with warnings.catch_warnings(action="error", category=QualityWarning):
    ...     pass  # restore here
    """
