"""The estimator that demodulates."""

import numbers
import os
from collections.abc import Mapping
from copy import deepcopy
from typing import Any, Self

import astropy.units as u
import numpy as np

from solarrestore._base.estimators import ImageEstimator
from solarrestore._containers import Burst, Nesting, Samples, Step, Yield, is_lazy, stand_in, unpack
from solarrestore._containers.cards import UNCERTAIN, Cards
from solarrestore._containers.samples import named
from solarrestore._containers.scans import ScanPlace
from solarrestore._containers.series import is_dict_series
from solarrestore._kernels.threads import serial_blas
from solarrestore._parameters import check_integer, check_quantity
from solarrestore._polarimetry import modulation, outputs
from solarrestore._polarimetry.band import Band, Demodulated
from solarrestore._polarimetry.inversion import STOKES
from solarrestore._polarimetry.modulation import Beams
from solarrestore._warn import naming_burst, warn

_SAME_WAVELENGTH = 1e-3  # nm; a filtergraph's finest steps are about twice this
_GIVE_A_MATRIX = "Pass modulation=, with a row for each state and a column for I, Q, U and V."
Places = dict[str, ScanPlace]


class Demodulator(ImageEstimator):
    """Turn the restored states of a filtergraph's scan into a cube of I, Q, U and V.

    It takes the dict of images that the deconvolver makes of one of `solarrestore.io.read_scans`'
    scans, and gives each narrow band as an `~ndcube.NDCube` of (Stokes, tuning, row, column). Its
    WCS has the sky, each tuning's wavelength and mean time, and the Stokes parameter. Without a
    modulator the Stokes axis has one plane.

    Each pixel is solved by least squares, from the states that it has. A parameter that those
    cannot give is missing. Further beams are scaled to the first one's Stokes I, and solved with
    it; the card ``SR_BAL1`` has the gain of beam 1. Uncertainties are propagated as if the states'
    errors were independent.

    It calibrates nothing: the matrix must come from the instrument's own calibration, and include
    the telescope if its polarisation is to be removed.

    Parameters
    ----------
    modulation : array, path, list or dict, optional
        The matrix, with a row for each state and a column for each of I, Q, U and V. One that
        varies over the camera's field has the shape (states, 4, rows, columns). A path names a
        FITS or text file. Several beams need a list, with one for each in their order. A dict
        gives each band's by its name.
    continuum : int, `~astropy.units.Quantity`, str or dict, optional
        An unpolarised tuning, by its wavelength or by its number among the night's tunings, from
        0. Its mean Q, U and V over its mean I are taken for crosstalk, and that share of I is
        removed from all tunings. The cards ``SR_I2Q``, ``SR_I2U`` and ``SR_I2V`` record it. A scan
        that lacks the tuning keeps its crosstalk, with a warning. A dict gives each band's by name.
    n_jobs : int, default -1
        The number of threads; -1 uses every core.

    Examples
    --------
    One tuning's states can also be given as a list of images or a 3-D container.

    >>> import numpy as np
    >>> from solarrestore import Demodulator
    >>> matrix = [[1, 1, 0, 0], [1, -1, 0, 0], [1, 0, 1, 0], [1, 0, 0, 1]]
    >>> states = [np.full((8, 8), counts) for counts in (101.0, 99.0, 102.0, 95.0)]
    >>> [round(float(image.mean())) for image in Demodulator(matrix).transform(states)]
    [100, 1, 2, -5]
    """

    def __init__(
        self, modulation: Any = None, *, continuum: Any = None, n_jobs: int | None = -1
    ) -> None:
        self.modulation = modulation
        self.continuum = continuum
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the parameters and the input. There is nothing to learn.

        Parameters
        ----------
        X : dict, list of dicts, or states
            As for `transform`.
        y : ignored
            Accepted so that pipelines can pass it on.

        Returns
        -------
        self
        """
        self._check_setup()
        matrices = modulation.checked(self.modulation)
        if (scans := _scans_in(X)) is None:
            for states in self._unpack(stand_in(X)).bursts:
                _matrix_of_states(matrices, states)
        for scan in scans or []:
            for band, places in _bands_in(scan).items():
                with named(band):
                    _matrices_of_band(_for_band(matrices, band), places)
        return self

    def transform(self, X: Any) -> Any:
        """Demodulate each scan.

        Parameters
        ----------
        X : dict, list of dicts, or states
            The restored images of a scan, or of several. Or one tuning's states, in the order of
            the matrix's rows, as a list of images or a 3-D container; or a list of those.

        Returns
        -------
        dict, list of dicts, or I, Q, U and V
            Each dict has copies of the images that belong to no band, and then an
            `~ndcube.NDCube` for each band. States give four images of their own kind.
        """
        if is_lazy(X):
            return _nested_as(X, self.fit(X)._deferred("transform", X, Yield.SOME_FRAMES))
        self._check_setup()
        matrices = modulation.checked(self.modulation)
        with serial_blas():
            if (scans := _scans_in(X)) is None:
                return self._of_states(X, matrices)
            bands = [_bands_in(scan) for scan in scans]
            continua, results = self._continua(bands), []
            for index, scan in enumerate(scans):
                with naming_burst(index, len(scans)):
                    results.append(self._of_scan(scan, bands[index], matrices, continua))
        return results[0] if isinstance(X, dict) else type(X)(results)

    def _check_parameters(self) -> None:
        each = self.continuum.values() if isinstance(self.continuum, Mapping) else [self.continuum]
        for continuum in each:
            if isinstance(continuum, numbers.Real):
                check_integer("continuum", continuum, 0)
            else:
                check_quantity("continuum", continuum, u.nm, "630.32 nm")

    def _unpack(self, X: Any) -> Samples:
        samples = unpack(X)
        if samples.nesting is Nesting.IMAGE:
            raise ValueError(
                "Demodulator needs all the states, but got one image. Pass a list of them, a 3-D "
                "array, or the dict that the deconvolver makes of a scan."
            )
        if self.continuum is not None:
            raise ValueError(
                "continuum picks a tuning of a scan, but these are the states of only one. Pass "
                "the dict that the deconvolver makes of a scan, or leave continuum out."
            )
        return samples

    def _of_states(self, X: Any, matrices: Any) -> Any:
        samples, results = self._unpack(X), []
        for states in samples.bursts:
            places = [ScanPlace("", 0, 0, state, None) for state in range(len(states))]
            band = Band(states, places, _matrix_of_states(matrices, states), self._workers)
            found = band.demodulated(None)
            results.append(outputs.as_states_were(states, found, self._step(found, matrices, "")))
        return samples.as_bursts(results)

    def _continua(self, scans: list[dict[str, Places]]) -> dict[str, int]:
        """Return the number of the continuum's tuning in each band that has one."""
        tunings: dict[str, dict[int, float | None]] = {}
        for place in (p for bands in scans for band in bands.values() for p in band.values()):
            if place.state is not None:
                tunings.setdefault(place.band, {})[place.tuning] = place.wavelength
        by_name = self.continuum if isinstance(self.continuum, Mapping) else {}
        for band in by_name.keys() - tunings.keys():
            warn(f"continuum names the band '{band}', which has no states here. Check the name.")
        continua = {}
        for band, wavelengths in tunings.items():
            if (continuum := _for_band(self.continuum, band)) is not None:
                with named(band):
                    continua[band] = _tuning_at(continuum, wavelengths)
        return continua

    def _of_scan(
        self,
        scan: dict[str, Any],
        bands: dict[str, Places],
        matrices: Any,
        continua: dict[str, int],
    ) -> dict[str, Any]:
        states = {name for places in bands.values() for name in places}
        result = {name: deepcopy(image) for name, image in scan.items() if name not in states}
        for name, places in bands.items():
            if name in result:
                raise ValueError(f"An image and a band are both called '{name}'. Rename the image.")
            with named(name):
                beams = _matrices_of_band(_for_band(matrices, name), places)
                images = unpack([scan[key] for key in places]).only("A band", Nesting.BURST)
                band = Band(images, list(places.values()), beams, self._workers)
                notes = []
                if (continuum := continua.get(name)) not in (None, *band.tunings):
                    notes = [f"The crosstalk was not removed: this scan lacks tuning {continuum}."]
                    warn(f"{notes[0]} It has {band.tunings}. Check continuum and the frames.")
                    continuum = None
                found = band.demodulated(None if beams is None else continuum)
                result[name] = outputs.as_scan(band, found, self._step(found, beams, name, *notes))
        return result

    def _step(self, found: Demodulated, beams: Beams | None, band: str, *remarks: str) -> Step:
        """Return the header's record, with the numbers of each matrix that does not vary."""
        notes = list(remarks)
        for beam, matrix in enumerate(beams or []):
            if matrix.ndim == 2:
                rows = (" ".join(f"{value:.6g}" for value in row) for row in matrix)
                notes.append(f"Beam {beam} has the modulation {'; '.join(rows)}.")
        cards: dict[str, tuple[Any, str]] = {
            f"SR_BAL{beam}": (gain, "gain of this beam that was divided out")
            for beam, gain in list(found.gains.items())[1:]
            if np.isfinite(gain)
        }
        if found.errors is None:
            cards[UNCERTAIN] = None, ""
        if found.crosstalk is not None:
            for name, share in zip(STOKES[1:], found.crosstalk[1:].tolist(), strict=True):
                cards[f"SR_I2{name}"] = share, f"share of I that was taken out of {name}"
        parameters = {
            "modulation": _described(_for_band(self.modulation, band), beams),
            "continuum": _for_band(self.continuum, band),
        }
        processing = "CONCATENATION" if beams is None else "DEMODULATION"
        return Step(type(self).__name__, parameters, tuple(notes), cards, processing)


def _described(given: Any, beams: Beams | None) -> str | None:
    """Return the names of the matrices' files, or else their shapes."""
    if beams is None:
        return None
    each = given if len(beams) > 1 or isinstance(given, list | tuple) else [given]
    return ",".join(
        os.fspath(item) if isinstance(item, str | os.PathLike) else "x".join(map(str, matrix.shape))
        for item, matrix in zip(each, beams, strict=False)
    )


def _nested_as(states: Any, stokes: Any) -> Any:
    """Return lazy results with their length of four, in the lists or the array of the states."""
    import dask.array  # slow to load

    is_list = isinstance(states, list | tuple)
    if isinstance(stokes, list):
        each = [_nested_as(*pair) for pair in zip(states, stokes, strict=True)]
        return type(states)(each) if is_list else dask.array.stack(each)
    chunks = (len(STOKES),), *stokes.chunks[1:]
    cube = stokes.map_blocks(np.asanyarray, chunks=chunks, meta=stokes)
    return type(states)(cube) if is_list else cube


def _scans_in(X: Any) -> list[dict[str, Any]] | None:
    return [X] if isinstance(X, dict) else list(X) if is_dict_series(X) else None


def _for_band(setting: Any, band: str) -> Any:
    return setting.get(band) if isinstance(setting, Mapping) else setting


def _bands_in(scan: dict[str, Any]) -> dict[str, Places]:
    """Return the places of each band's images, under their keys."""
    bands: dict[str, Places] = {}
    for key, image in scan.items():
        if (place := ScanPlace.of(Cards(getattr(image, "meta", None) or {}))) is not None:
            if place.name in (other.name for other in bands.get(place.band, {}).values()):
                raise ValueError(f"Two images are both {place.name}. Give each scan its own dict.")
            bands.setdefault(place.band, {})[key] = place
    if not bands:
        warn(
            f"There is nothing to demodulate: none of {list(scan)} is marked as part of a scan. "
            "Read the frames with io.read_scans, or pass one tuning's states as a list."
        )
    return bands


def _matrix_of_states(matrices: Any, states: Burst) -> Beams:
    """Return the one matrix for states that were given without a scan."""
    if matrices is None:
        raise ValueError(f"There are {len(states)} states, but no matrix. {_GIVE_A_MATRIX}")
    if isinstance(matrices, dict) or len(matrices) > 1:
        raise ValueError(
            "These states belong to no band or beam, so modulation must be one matrix. Pass one, "
            "or pass the dict that the deconvolver makes of a scan."
        )
    if len(matrices[0]) != len(states):
        raise ValueError(
            f"The modulation has {len(matrices[0])} rows, but there are {len(states)} states. Give "
            "an image for each row, and one of NaN for a state that is missing."
        )
    return matrices


def _matrices_of_band(beams: Beams | None, places: Places) -> Beams | None:
    """Return the matrices if they suit a band's images, or None if it has no modulator."""
    states = {place.state for place in places.values()}
    if states == {None}:
        if beams is not None:
            warn("The frames have no states, so the modulation was not used. Name their card.")
        return None
    if None in states:
        raise ValueError("Only some of the images have a state. Give each its card SR_STATE.")
    if beams is None:
        raise ValueError(
            f"The modulator has {len(states)} state(s), but no matrix. {_GIVE_A_MATRIX}"
        )
    for place in places.values():
        if place.beam >= len(beams):
            raise ValueError(
                f"There is no modulation for beam {place.beam}. Give a list with a matrix for each "
                "beam: they see opposite polarisations, which one matrix would cancel."
            )
        if place.state not in range(len(beams[place.beam])):
            raise ValueError(
                f"The modulation has {len(beams[place.beam])} rows, but there is a state "
                f"{place.state}, counted from 0. Give a row for each state."
            )
    return beams


def _tuning_at(continuum: Any, wavelengths: dict[int, float | None]) -> int:
    """Return the number of the tuning that is meant, among those with these wavelengths in nm."""
    if isinstance(continuum, numbers.Integral):
        return int(continuum)  # it counts the night's tunings, which these scans may not all have
    wanted = check_quantity("continuum", continuum, u.nm, "630.32 nm") or 0
    apart = {tuning: abs(nm - wanted) for tuning, nm in wavelengths.items() if nm is not None}
    if apart and min(apart.values()) <= _SAME_WAVELENGTH:
        return min(apart, key=apart.__getitem__)
    known = ", ".join(
        str(tuning) if nm is None else f"{tuning} ({nm:.4f} nm)"
        for tuning, nm in sorted(wavelengths.items())
    )
    raise ValueError(f"continuum={continuum!r} is none of the tunings. Choose among {known}.")
