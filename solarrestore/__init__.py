"""Restore and rate solar images."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from solarrestore._version import __version__

if TYPE_CHECKING:
    from solarrestore import (
        exceptions,
        io,
        metrics,
        model_selection,
        morphology,
        plotting,
        simulate,
    )
    from solarrestore._alignment.estimator import FrameAligner
    from solarrestore._causal.estimator import CausalARRestorer, CausalARResult
    from solarrestore._deconvolution.estimator import MultiFrameBlindDeconvolver
    from solarrestore._deconvolution.result import DeconvolutionResult
    from solarrestore._despiking.design import SoftMorphDesign
    from solarrestore._despiking.estimator import SoftMorphFilter
    from solarrestore._despiking.result import DespikingResult
    from solarrestore._lucky.estimator import LuckyStacker, StackingResult
    from solarrestore._selection.estimator import FrameSelector

__all__ = [
    "CausalARRestorer",
    "CausalARResult",
    "DeconvolutionResult",
    "DespikingResult",
    "FrameAligner",
    "FrameSelector",
    "LuckyStacker",
    "MultiFrameBlindDeconvolver",
    "SoftMorphDesign",
    "SoftMorphFilter",
    "StackingResult",
    "__version__",
    "exceptions",
    "io",
    "metrics",
    "model_selection",
    "morphology",
    "plotting",
    "simulate",
]

# Names load on first use, so that the command line answers at once.
_HOMES = {
    "CausalARRestorer": "_causal.estimator",
    "CausalARResult": "_causal.estimator",
    "DeconvolutionResult": "_deconvolution.result",
    "DespikingResult": "_despiking.result",
    "FrameAligner": "_alignment.estimator",
    "FrameSelector": "_selection.estimator",
    "LuckyStacker": "_lucky.estimator",
    "MultiFrameBlindDeconvolver": "_deconvolution.estimator",
    "SoftMorphDesign": "_despiking.design",
    "SoftMorphFilter": "_despiking.estimator",
    "StackingResult": "_lucky.estimator",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
