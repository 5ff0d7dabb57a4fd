"""Looks for signs that a restoration cannot be trusted."""

from collections.abc import Iterator

import numpy as np

from solarrestore._base.checks import Verdict, fallback_warnings, judge, wrong_settings
from solarrestore._base.contrast import OF_DECONVOLUTION, ContrastError, overruled
from solarrestore._base.upsampling import needless_upsampling
from solarrestore._deconvolution.solved import Solved
from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import block_means
from solarrestore._mfbd.model import Stop
from solarrestore._mfbd.plan import Plan
from solarrestore._mfbd.records import PatchRecord
from solarrestore._patches.objects import ObjectFrames
from solarrestore._registration import Registration
from solarrestore._safeguards import Fallback
from solarrestore.exceptions import ConvergenceWarning, QualityWarning, SolarRestoreWarning

_WORST_QUARTER = 0.75  # the quantile of the patches that is judged: one odd patch is no alarm
_MOST_UNEXPLAINED, _MOST_ERROR = 0.05, 0.8  # of the variance, and of the best frame's error


def contrast_error(
    plan: Plan, records: list[PatchRecord], index: int, image: Array, frames: ObjectFrames
) -> ContrastError | None:
    """Return that of one object's image, unless the optics or the kind of blur are unknown."""
    seeing = plan.model.seeing.at(frames.wavelength).magnified(plan.layout.upsample)
    if seeing.structure_error is None:
        return None
    lost = np.mean([record.objects[index].lost_variance for record in records])
    unit = frames.registration.gains.mean()
    return ContrastError.of(image / unit, seeing.gain_error, float(lost), OF_DECONVOLUTION)


def verdict_on(solved: Solved, image: Array, error: ContrastError | None) -> Verdict:
    """Return each thing that the user must be told, and whether the solve is sound."""
    model, registration = solved.plan.model, solved.registration
    doubt = error.doubt(model.estimate, bool(model.settings.shortlist)) if error else ""
    causes = list(_causes_of_failure(solved.plan, solved.records, registration))
    upsample = solved.plan.layout.upsample
    warnings, is_sound = judge(
        block_means(image, upsample),
        model.spectra,
        model.seeing.cutoff,
        registration,
        doubt,
        causes,
        solved.fallback,
    )
    cutoff = model.seeing.cutoff if solved.diameter else None
    finest = np.median([record.objects[0].finest_scale for record in solved.records]) / upsample
    needless = needless_upsampling(upsample, registration, float(finest), cutoff)
    return Verdict([*_solver_warnings(solved), *warnings, *needless], is_sound)


def _solver_warnings(solved: Solved) -> Iterator[Warning]:
    model, stops = solved.plan.model, [record.stop for record in solved.records]
    if unsettled := stops.count(Stop.MAX_ITER):
        yield ConvergenceWarning(
            f"{unsettled} of {len(stops)} patches did not converge. "
            "Raise max_iter, or use more frames."
        )
    if diverged := stops.count(Stop.DIVERGING):
        yield ConvergenceWarning(
            f"{diverged} of {len(stops)} patches were stopped as they began to diverge, so their "
            "contrast is in doubt. If the blur is seeing, pass psf_model='wavefront'."
        )
    if model.settings.uncertainty and len(solved.registration.indices) == 1:
        yield QualityWarning(
            "One exposure cannot show its own distortion, so the uncertainty leaves that out. "
            "From the ground, take more."
        )
    if model.settings.upsample > 1 and not model.passes_nyquist:
        yield SolarRestoreWarning(
            f"Little is gained by upsample={model.settings.upsample}: free PSFs are unknown for "
            "detail finer than two pixels. If the blur is seeing, pass psf_model='wavefront'."
        )
    if model.estimate:
        yield from overruled(model.estimate)


def channel_warnings(
    records: list[PatchRecord], index: int, fallback: Fallback | None, first: Fallback | None
) -> Iterator[Warning]:
    """Yield what is wrong with an object that only shares the PSFs, unless the ``first`` has it."""
    if (unexplained := _in_worst_quarter(records, index, "unexplained_share")) > _MOST_UNEXPLAINED:
        yield QualityWarning(
            f"The image may be worse than the best frame: the first channel's blur does not "
            f"explain {unexplained:.0%} of the frames' variance. Check its frames and wavelength."
        )
    elif fallback and not (first and np.array_equal(fallback.weights, first.weights)):
        yield from fallback_warnings(fallback)


def _in_worst_quarter(records: list[PatchRecord], index: int, figure: str) -> float:
    """Return the value of one object's figure that a quarter of the patches exceed."""
    values = [getattr(record.objects[index], figure) for record in records]
    return float(np.quantile(values, _WORST_QUARTER))


def _causes_of_failure(
    plan: Plan, records: list[PatchRecord], registration: Registration
) -> Iterator[str]:
    model = plan.model
    if (unexplained := _in_worst_quarter(records, 0, "unexplained_share")) > _MOST_UNEXPLAINED:
        yield (
            f"blur does not explain {unexplained:.0%} of the frames' variance. Check that the Sun "
            "does not change during the burst, and that the frames are flat-fielded."
            + " The defocused frames must be simultaneous."
            * bool(model.settings.defocus)
        )
    if _in_worst_quarter(records, 0, "error_ratio") > _MOST_ERROR:
        yield "the filter does not suit the frames' noise. Leave noise and regularization unset."
    is_aberrated = bool(model.settings.defocus or model.settings.static)
    noise = float(np.sqrt(model.spectra.noise_variance) * registration.gains.mean())
    yield from wrong_settings(
        model.settings, model.spectra, noise, plan.apparent_d_over_r0, is_aberrated
    )
