"""The warnings that solarrestore gives."""

__all__ = [
    "ConvergenceWarning",
    "OpticsWarning",
    "QualityWarning",
    "SolarRestoreWarning",
    "SpoiltFrameWarning",
]


class SolarRestoreWarning(UserWarning):
    """The base of every warning from this package."""


class OpticsWarning(SolarRestoreWarning):
    """The optics are unknown, or contradict the frames, so the contrast is not calibrated."""


class SpoiltFrameWarning(SolarRestoreWarning):
    """A frame was left out of its burst."""


class ConvergenceWarning(SolarRestoreWarning):
    """A solver stopped before its result had settled."""


class QualityWarning(SolarRestoreWarning):
    """A result may be worse than its input, in whole or in part."""
