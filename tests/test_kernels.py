"""The array routines, against naive versions and their own invariants."""

import tempfile
import threading

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from solarrestore import LuckyStacker
from solarrestore._kernels import memory
from solarrestore._kernels.gaps import block_means, block_sums, filled, median_image
from solarrestore._kernels.jit import kernel
from solarrestore._kernels.smoothing import box_mean
from solarrestore._kernels.threads import Workers
from solarrestore._kernels.tiling import Mosaic, Tiling, interpolated
from solarrestore._registration.resample import resample

seeds = pytest.mark.parametrize("seed", range(10))


@seeds
def test_patches_blend_back_into_their_image(seed):
    rng = np.random.default_rng(seed)
    image = rng.normal(size=rng.integers(16, 400, 2))
    tiling = Tiling.covering(image.shape, int(rng.integers(32, 200)))
    mosaic = Mosaic(tiling)
    for window in tiling.windows:
        assert image[window].shape == tiling.patch_shape
        mosaic.add(window, [image[window]])
    assert_allclose(next(mosaic.images()), image, rtol=1e-6)


def test_patches_that_disagree_leave_no_step():
    tiling = Tiling.covering((300, 300), 96)
    mosaic = Mosaic(tiling)
    for number, window in enumerate(tiling.windows):
        mosaic.add(window, [np.full(tiling.patch_shape, number % 2)])
    assert np.abs(np.diff(next(mosaic.images()))).max() < 0.041


@seeds
def test_box_mean_equals_scipy(seed):
    rng = np.random.default_rng(seed)
    image = rng.normal(size=(*rng.integers(3, 30, 2), 2)).view(complex)[..., 0]
    box = rng.integers(1, 12, 2).tolist()
    for values in image, image.real:
        assert_allclose(box_mean(values, *box), ndimage.uniform_filter(values, box), atol=1e-5)


@seeds
def test_gaps(seed):
    rng = np.random.default_rng(seed)
    stack = np.where(rng.random((7, 12, 9)) < 0.2, np.nan, rng.normal(size=(7, 12, 9)))
    assert_allclose(median_image(stack), np.nanmedian(stack, axis=0))
    image, seen = filled(stack[0]), ~np.isnan(stack[0])
    assert_array_equal(image[seen], stack[0][seen])
    assert np.isin(image, stack[0][seen]).all()


def test_the_median_is_right_for_any_number_of_images():
    rng = np.random.default_rng(0)
    for count in [*range(1, 35), 100]:
        stack = rng.normal(size=(count, 2, 300))
        stack[1:][rng.random(stack[1:].shape) < 0.3] = np.nan
        assert_allclose(median_image(stack), np.nanmedian(stack, axis=0))


@pytest.mark.parametrize("frequency", [0.05, 0.15, 0.28])
@pytest.mark.parametrize("binning", [1, 2])
def test_resampling_keeps_a_wave(frequency, binning):
    def wave(rows, columns):
        return np.sin(2 * np.pi * frequency * (rows + 0.6 * columns))

    moves = np.random.default_rng(0).uniform(-3, 3, (2, 12, 12))
    rows, columns = 8 + binning * np.indices((12, 12)) + moves
    parts = [wave(rows + y, columns + x) for y, x in np.ndindex(binning, binning)]
    image = wave(*np.indices((40, 40)))
    found = resample(image, (8, 8), moves, binning)
    assert_allclose(found, np.mean(parts, axis=0), atol=0.006 * binning**2)
    image[21, 20] = np.nan
    top, left = np.rint(rows), np.rint(columns)
    touches = (top <= 21) & (top + binning > 21) & (left <= 20) & (left + binning > 20)
    assert_array_equal(np.isnan(resample(image, (8, 8), moves, binning)), touches)


def test_gaps_are_filled_alike_by_a_search_and_by_a_distance_transform(monkeypatch):
    rng = np.random.default_rng(0)
    image = np.where(rng.random((60, 70)) < 0.3, np.nan, rng.random((60, 70)))
    image[4:13, 10:20] = np.nan
    searched = filled(image)
    monkeypatch.setattr("solarrestore._kernels.gaps._find_nearest", lambda *_: None)
    assert_array_equal(searched, filled(image))


def test_blocks_and_their_interpolation_equal_numpy_and_scipy():
    image = np.random.default_rng(0).normal(size=(10, 14))
    image[0, 0] = np.nan
    squares = np.pad(image, [(0, 2), (0, 2)], constant_values=np.nan).reshape(3, 4, 4, 4)
    means = np.nanmean(squares, axis=(1, 3))
    assert_allclose(block_means(image, 4, least=0), means)
    assert np.argwhere(np.isnan(block_means(image, 4))).tolist() == [[2, 3]]
    assert_allclose(block_sums(image, 4)[1:], np.nansum(squares, axis=(1, 3))[1:])
    window = np.s_[-3:14, 2:19]
    expected = ndimage.map_coordinates(means, (np.mgrid[window] - 1.5) / 4, order=1, mode="nearest")
    assert_allclose(interpolated(means[None], 4, window)[0], expected, atol=1e-6)


def test_workers_run_together_and_yield_in_order():
    meeting = threading.Barrier(2, timeout=20)

    def square(number):
        meeting.wait()
        return number**2

    assert list(Workers(2).map(square, range(12))) == [n**2 for n in range(12)]


@pytest.mark.parametrize("count", [1, 2, 3, 9])
def test_work_is_done_once_and_an_error_on_any_thread_is_raised(count):
    assert list(Workers(count).map(str, range(5))) == list("01234")
    with pytest.raises(ZeroDivisionError):
        list(Workers(count).map(lambda n: 1 / (n - 4), range(5)))


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_only_on_a_terminal(capsys, monkeypatch, terminal):
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    monkeypatch.setattr("solarrestore._kernels.threads._PATIENCE", 0)
    list(Workers(progress=True).map(abs, range(3), "Counting"))
    assert ("Counting" in capsys.readouterr().err) is terminal


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
@pytest.mark.parametrize(("terminal", "progress"), [(True, True), (True, False), (False, True)])
def test_compiling_is_announced_once_where_progress_shows(terminal, progress, capsys, monkeypatch):
    def said(function, *items):
        list(Workers(progress=progress).map(function, items, "Counting"))
        return capsys.readouterr().err.count("Compiling")

    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    monkeypatch.setattr("solarrestore._kernels.threads._remarks", set())
    fresh = kernel(eval("lambda x: x"))  # without a file, it has no cache
    fresh(True)
    assert said(fresh, True) == 0
    assert said(fresh, 1, 1.5) == (terminal and progress)


def test_tables_on_disk_give_the_same_stack(frames, monkeypatch, tmp_path):
    in_memory = LuckyStacker().transform(frames)
    monkeypatch.setattr(memory, "_MOST_IN_MEMORY", 0)
    assert_array_equal(LuckyStacker().transform(frames), in_memory)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(OSError, match="Set TMPDIR"):
        LuckyStacker().transform(frames)


@pytest.mark.parametrize(("free", "expected"), [(100e9, 16), (4e9, 4), (0, 1)])
def test_threads_take_half_of_the_free_memory_at_most(free, expected, monkeypatch):
    monkeypatch.setattr("solarrestore._kernels.threads.free_memory", lambda: free)
    assert Workers(16).within_memory(500e6).count == expected


@pytest.mark.parametrize(
    ("line", "folder", "limit", "key"),
    [
        ("0::/job/step", "job", "memory.max", "anon"),
        ("4:memory:/job/step", "memory/job", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_a_batch_jobs_limit_bounds_the_free_memory(line, folder, limit, key, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", tmp_path)
    assert memory.free_memory() > 1e6
    (tmp_path / "cgroup").write_text(f"1:cpu:/\n{line}\n")
    for group, value in (tmp_path / folder, 9000), (tmp_path / folder / "step", "max"):
        group.mkdir(parents=True)
        (group / limit).write_text(f"{value}\n")
        (group / "memory.stat").write_text(f"file 5000\n{key} 2000\n")
    assert memory.free_memory() == 7000
