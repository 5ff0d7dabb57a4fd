"""The tables in which a FITS file keeps a deconvolution's PSFs, their grid, and the shifts."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData, StdDevUncertainty

from solarrestore._containers import wrap
from solarrestore._containers.cards import Cards, mark_result
from solarrestore._containers.given_optics import with_optics
from solarrestore._containers.provenance import add_step
from solarrestore._deconvolution.cameras import indexed
from solarrestore._deconvolution.result import DeconvolutionResult, RestoredImage
from solarrestore._deconvolution.solved import Solved
from solarrestore._imaging.grid import Grid
from solarrestore._imaging.wiener import WienerFilter
from solarrestore._kernels.frames import Array
from solarrestore._kernels.noise import Spectra
from solarrestore._kernels.threads import Workers
from solarrestore._kernels.tiling import Tiling
from solarrestore._mfbd.choice import MODELS
from solarrestore._mfbd.model import Stop
from solarrestore._mfbd.plan import Plan
from solarrestore._mfbd.records import ObjectRecord, PatchRecord
from solarrestore._mfbd.settings import Settings
from solarrestore._optics.otfs import Nodes
from solarrestore._optics.seeing import Seeing
from solarrestore._optics.stray_light import StrayLight
from solarrestore._parameters import check_jobs
from solarrestore._patches.patch import Layout
from solarrestore._registration import Registration
from solarrestore._safeguards.support import CELL, Fallback
from solarrestore._uncertainty.budget import ErrorBudget
from solarrestore.io import _old_results
from solarrestore.io._extras import CHANNEL, VERSION, table
from solarrestore.io._fits import FitsSource
from solarrestore.io._write_fits import channel_parts

PLAN, SPECTRA, FRAMES, PATCHES = "SR_PLAN", "SR_SPECTRA", "SR_FRAMES", "SR_PATCHES"
CAMERAS, BUDGET, FALLBACK = "SR_CAMERAS", "SR_ERRORS", "SR_PLAIN"
_OF_SEEING = "cutoff", "obscuration", "d_over_r0", "corrected_modes", "structure"
_WIDEST_MARGINS = 1024  # pixels; more is damage, and would fill the memory


def result_parts(result: DeconvolutionResult) -> tuple[Any, list[Any]]:
    """Return a result's first image, and all that follows it in the file."""
    first, *others = result._images
    parts = [*_result_tables(result), *_image_tables(first)]
    for restored in others:
        parts += channel_parts(str(restored.name), wrap(_with_header(restored)))
        parts += _image_tables(restored)
    return _with_header(first), parts


def _with_header(restored: RestoredImage) -> Any:
    """Return an image, in a container that gives a bare array its cards and its uncertainty."""
    if (bare := wrap(restored.image)).has_header or restored.step is None:
        return restored.image
    cards = Cards(fits.Header())
    cards.record(restored.step)
    add_step(cards, restored.step)
    mark_result(cards)
    errors = None if restored.deviations is None else StdDevUncertainty(restored.deviations)
    image = NDData(bare.data, errors, bare.mask, meta=cards.meta, unit=bare.unit)
    return with_optics(image, restored.optics)


def _result_tables(result: DeconvolutionResult) -> list[Any]:
    """Return all that `DeconvolutionResult.apply` needs, and the result's own figures."""
    solved = result._solved
    model, registration, records = solved.plan.model, solved.registration, solved.records
    tiling, grid = solved.plan.layout.tiling, solved.plan.layout.grid
    plan = {
        **{name: getattr(model.seeing, name) for name in _OF_SEEING},
        "is_sound": solved.is_sound,
        "is_from_old_file": solved.is_from_old_file,
        "contrast_error": result.contrast_error or np.nan,
        "apparent_d_over_r0": solved.plan.apparent_d_over_r0,
        "psf_model": model.name,
        "span": model.span,
        "n_frames": solved.n_frames,
        "noise": result.noise,
        "tol": model.settings.tolerance,
        "diameter": solved.diameter or np.nan,
        "pixel_scale": solved.pixel_scale or np.nan,
        "patch_shape": tiling.patch_shape,
        "overlap": tiling.overlap,
        "grid_shape": grid.shape,
        "node_step": grid.nodes.step,
        "node_count": grid.nodes.count,
        "ring_step": grid.ring_step,
        "cell": registration.cell,
        "upsample": solved.plan.layout.upsample,
    }
    frames = {
        "index": registration.indices,
        "shift": registration.shifts,
        "gain": registration.gains,
    }
    frames |= {} if registration.flows is None else {"flow": np.asarray(registration.flows)}
    patches = {
        "corner": [(rows.start, columns.start) for rows, columns in tiling.windows],
        "modes": _padded([record.modes for record in records]).astype(np.float32),
        "weights": _padded([record.weights for record in records]),
        "noise": [record.filter.noise for record in records],
        "object_power": [record.filter.object_power for record in records],
        "stop": [record.stop.value for record in records],
        "convergence": [record.convergence for record in records],
        "iterations": [record.iterations for record in records],
        "unexplained_share": [record.objects[0].unexplained_share for record in records],
        "error_ratio": [record.objects[0].error_ratio for record in records],
    }
    if solved.plan.taken is not None:
        patches["taken"] = solved.plan.taken.astype(np.uint8)
    if records[0].filter.anisotropy is not None:
        patches["anisotropy"] = np.array([r.filter.anisotropy for r in records], np.float32)
    if (stray := model.settings.stray_light) is not None:
        plan |= {f"stray_{key}": value for key, value in asdict(stray).items() if value is not None}
    if model.seeing.structure_error is not None:
        plan["structure_error"] = model.seeing.structure_error
    if result.static_zernikes is not None:
        plan["static_zernikes"] = result.static_zernikes
    row = {key: [value] for key, value in plan.items()}
    tables = {PLAN: row, SPECTRA: asdict(model.spectra), FRAMES: frames, PATCHES: patches}
    if result.cameras is not None:
        tables[CAMERAS] = {name: np.array(column) for name, column in result.cameras.items()}
    return [table(name, columns, VERSION) for name, columns in tables.items()]


def _padded(rows: list[Array]) -> Array:
    """Return each patch's entries for its frames, with zeros after those of a patch with fewer."""
    cells = np.zeros((len(rows), *max(row.shape for row in rows)), rows[0].dtype)
    for cell, row in zip(cells, rows, strict=True):
        cell[: len(row)] = row
    return cells


def _columns(source: FitsSource, name: str) -> dict[str, Array]:
    rows = source.table(name)
    columns = {key.lower(): np.array(rows[key]) for key in rows.names}
    return {key: values.astype(values.dtype.newbyteorder("=")) for key, values in columns.items()}


def result_in(sources: list[FitsSource], images: list[Any]) -> DeconvolutionResult:
    """Undo `result_parts`, given each channel's place in the file and its image."""
    row, cameras, first_name = _columns(sources[0], PLAN), None, None
    solved = _solved_in(sources[0])
    if CAMERAS in sources[0].tables:
        rows = sources[0].table(CAMERAS)
        as_stored = {"name": list(rows["NAME"]), "mirrored": rows["MIRRORED"]}
        cameras, first_name = (
            indexed(_columns(sources[0], CAMERAS) | as_stored),
            str(rows["NAME"][0]),
        )
    names = [first_name, *(source.meta[CHANNEL] for source in sources[1:])]
    restored = []
    for name, source, image in zip(names, sources, images, strict=True):
        one = RestoredImage(name, image, fallback=_fallback_in(source, solved.plan.layout))
        if BUDGET in sources[0].tables:
            one = replace(one, deviations=image.uncertainty.array, budget=_budget_in(source))
        restored.append(one)
    solved = replace(solved, fallback=restored[0].fallback)
    static = row["static_zernikes"][0] if "static_zernikes" in row else None
    error = row["contrast_error"].item() if "contrast_error" in row else np.nan
    error = None if np.isnan(error) else error
    return DeconvolutionResult(solved, restored, row["noise"].item(), error, static, cameras)


def _solved_in(source: FitsSource) -> Solved:
    row, spectra, frames, patches = (_columns(source, n) for n in (PLAN, SPECTRA, FRAMES, PATCHES))
    plan = {key: values[0].tolist() for key, values in row.items()}
    version = source.tables[PLAN].header["SR_FORM"]
    if version == 1:
        _old_results.from_format_1(plan, spectra, patches, source.stored_shape)
    if version <= 2:
        _old_results.from_format_2(plan)
    tops, lefts = (tuple(np.unique(starts).tolist()) for starts in patches["corner"].T)
    tiling = Tiling(tuple(plan["patch_shape"]), plan["overlap"], tops, lefts)
    gains, flows, side = frames["gain"], frames.get("flow"), 2 * plan["node_count"] - 1
    margins = np.subtract(plan["grid_shape"], tiling.patch_shape)
    upsample, taken = plan.get("upsample", 1), patches["taken"] > 0 if "taken" in patches else None
    count = len(gains) if taken is None else taken.sum(axis=1).max()
    if (
        tiling.magnified(upsample).shape != source.stored_shape
        or patches["modes"].shape != (len(tiling.windows), count, side, side)
        or (taken is not None and taken.shape[1] != len(gains))
        or not ((margins > 0) & (margins <= _WIDEST_MARGINS)).all()
        or (
            flows is not None
            and flows.shape[2:] != tuple(-(-n // plan["cell"]) for n in tiling.shape)
        )
    ):
        raise ValueError("its PSFs do not fit its image")
    nodes = Nodes(plan["node_step"], plan["node_count"])
    layout = Layout(tiling, Grid(tuple(plan["grid_shape"]), nodes, plan["ring_step"]), upsample)
    # The PSFs are stored, so of the seeing only its mean blur and the error of that are needed.
    error = np.array(plan["structure_error"]) if "structure_error" in plan else None
    seeing = replace(
        Seeing.open(plan["cutoff"], plan["obscuration"], plan["d_over_r0"]),
        corrected_modes=plan["corrected_modes"],
        structure=np.array(plan["structure"]),
        structure_error=error,
    )
    stray = None
    if "stray_fraction" in plan:
        kernel = np.atleast_2d(plan["stray_kernel"]) if "stray_kernel" in plan else None
        stray = StrayLight(plan["stray_fraction"], plan["stray_width"], kernel)
    model = MODELS[plan["psf_model"]](
        Settings(tol=plan["tol"], stray_light=stray),
        seeing,
        Spectra(**spectra),
        plan["span"],
    )
    # Another channel has levels and ceilings of its own.
    registration = Registration(
        frames["index"], frames["shift"], 0 * gains, gains, np.inf * gains, flows, cell=plan["cell"]
    )
    return Solved(
        Plan(model, layout, plan["apparent_d_over_r0"], taken=taken),
        registration,
        [
            _record({key: rows[i] for key, rows in patches.items()}, model.spectra)
            for i in range(len(tiling.windows))
        ],
        plan["n_frames"],
        None if np.isnan(plan["diameter"]) else plan["diameter"],
        Workers(check_jobs(-1), progress=True),
        plan["is_sound"],
        None if np.isnan(plan["pixel_scale"]) else plan["pixel_scale"],
        plan["is_from_old_file"],
    )


def _record(row: dict[str, Any], spectra: Spectra) -> PatchRecord:
    anisotropy = row["anisotropy"].astype(np.float16) if "anisotropy" in row else None
    diagnostics = row["unexplained_share"].item(), row["error_ratio"].item()
    own = slice(np.count_nonzero(row["taken"])) if "taken" in row else ...
    return PatchRecord(
        row["modes"][own].astype(np.float16),
        row["weights"][own],
        WienerFilter(row["noise"], row["object_power"], anisotropy),
        row["convergence"].item(),
        row["iterations"].item(),
        Stop(row["stop"].strip()),
        (ObjectRecord(spectra.noise_variance, *diagnostics),),
    )


def _image_tables(restored: RestoredImage) -> list[Any]:
    """Return those of an image's error budget and of its fallback, if it has them."""
    rows = {BUDGET: asdict(restored.budget)} if restored.budget else {}
    if fallback := restored.fallback:
        rows[FALLBACK] = {"weights": fallback.weights, "share": fallback.share}
    return [
        table(name, {key: [value] for key, value in row.items()}, VERSION)
        for name, row in rows.items()
    ]


def _fallback_in(source: FitsSource, layout: Layout) -> Fallback | None:
    if FALLBACK not in source.tables:
        return None
    row = _columns(source, FALLBACK)
    weights = row["weights"][0]
    if weights.shape != tuple(-(-n // CELL) for n in layout.tiling.shape):
        raise ValueError("its stack's weights do not fit its image")
    return Fallback(weights, row["share"].item())


def _budget_in(source: FitsSource) -> ErrorBudget:
    row = _columns(source, BUDGET)
    budget = ErrorBudget(
        **{key: cell[0] if cell.ndim > 1 else cell.item() for key, cell in row.items()}
    )
    if budget.variances.shape[1:] != tuple(-(-n // budget.cell) for n in source.stored_shape):
        raise ValueError("its errors do not fit its image")
    return budget
