import numpy as np
import pytest
from astropy.nddata import NDData
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, stats

from solarrestore import FrameSelector, metrics, plotting, simulate
from solarrestore.exceptions import QualityWarning

CLEAR = simulate.landscape((100, 140), random_state=0)
PASSED = simulate.transmission((100, 140), 0.3, random_state=0)
HAZY = simulate.haze(CLEAR, transmission=PASSED)


def naive_stages(image, radius=30):
    def mean(values):
        return ndimage.uniform_filter(values, 2 * radius + 1)

    colors = image / 255
    raw, grey = colors.min(axis=2), colors.mean(axis=2)
    saturation = 1 - 3 * raw / colors.sum(axis=2)
    corrected = np.maximum(raw - 2 * saturation, 0)
    opened = ndimage.grey_opening(corrected, 15)
    slope = (mean(grey * opened) - mean(grey) * mean(opened)) / (
        mean(grey**2) - mean(grey) ** 2 + 1e-3
    )
    final = mean(slope) * grey + mean(mean(opened) - slope * mean(grey))
    return {
        "raw": raw,
        "saturation": saturation,
        "corrected": corrected,
        "opened": opened,
        "final": final.clip(0, 1),
    }


@pytest.mark.parametrize(("tiles", "radius"), [(1, 30), (4, 2)])
def test_every_stage_equals_its_definition(tiles, radius):
    image = np.tile(HAZY, (tiles, tiles, 1))
    for stage, expected in naive_stages(image, radius).items():
        assert_allclose(metrics.haze_map(image, stage=stage, radius=radius), expected, atol=2e-4)
    assert_array_equal(metrics.range_channel(HAZY), HAZY.max(axis=2) - HAZY.min(axis=2))


def test_the_score_equals_its_definition():
    final = naive_stages(HAZY)["final"]
    patches = [final[y : y + 20, x : x + 20] for y in range(0, 100, 20) for x in range(0, 140, 20)]
    expected = np.mean([2 * p.mean() / (max(0.8, p.max()) + p.min()) for p in patches])
    assert metrics.hdmha(HAZY) == pytest.approx(expected, rel=1e-4)
    assert metrics.hdmha(np.full((30, 30, 3), 0.9)) == pytest.approx(1, rel=1e-4)
    assert metrics.hdmha(np.zeros((3, 3, 3))) == 0


@pytest.mark.filterwarnings("ignore::solarrestore.exceptions.QualityWarning")  # thin haze
def test_it_rises_with_the_density_and_the_cover():
    by_light = [simulate.haze(CLEAR, light, transmission=PASSED) for light in (0.5, 0.7, 0.9)]
    by_cover = [simulate.haze(CLEAR, transmission=passed) for passed in (0.5, 0.3, 0.1)]
    for images in by_light, by_cover:
        assert (np.diff(metrics.hdmha([CLEAR, *images])) > 0.1).all()


def test_depths_axes_and_containers():
    expected = pytest.approx(metrics.hdmha(HAZY), rel=1e-5)
    assert metrics.hdmha(HAZY / 255) == expected
    assert metrics.hdmha(HAZY.astype(">u2") * 16, data_range=4080) == expected
    assert metrics.hdmha(np.moveaxis(HAZY, 2, 0), channel_axis=0) == expected
    assert metrics.hdmha(NDData(np.dstack([HAZY, HAZY[..., :1]]))) == expected
    assert metrics.hdmha(np.array([CLEAR, HAZY]))[1] == expected
    assert metrics.hdmha([CLEAR[:50], HAZY])[1] == expected
    assert metrics.haze_map(np.array([CLEAR, HAZY])).shape == (2, 100, 140)


def test_masked_and_transparent_pixels_do_not_count():
    hidden = np.zeros(HAZY.shape, bool)
    hidden[:, 100:] = True
    bad = np.where(hidden, np.uint8(3), HAZY)
    alpha = np.where(hidden[..., :1], 0, 255).astype(np.uint8)
    masked = metrics.hdmha(np.ma.MaskedArray(bad, hidden))
    assert masked == metrics.hdmha(np.dstack([HAZY, alpha]))
    assert masked == pytest.approx(metrics.hdmha(HAZY[:, :100]), abs=0.01)
    assert_array_equal(np.isnan(metrics.haze_map(np.dstack([HAZY, alpha]))), hidden[..., 0])


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (HAZY[..., 0], {}, "grey"),
        (HAZY[..., :1].repeat(3, axis=2), {}, "grey"),
        (HAZY, {"channel_axis": 0}, "has 100 along channel_axis"),
        (HAZY.astype("u2"), {}, "Pass data_range"),
        (HAZY.astype(float), {}, "Pass data_range"),
        (HAZY, {"data_range": 1}, "value of white"),
        (np.nan * HAZY, {}, "too few valid"),
        (HAZY, {"opening_size": 4}, "must be odd"),
    ],
)
def test_bad_input_is_explained(image, options, message):
    with pytest.raises(ValueError, match=message):
        metrics.hdmha(image, **options)


@pytest.mark.parametrize("light", [(0.55, 0.7, 0.95), (0.9, 0.75, 0.45)])
def test_coloured_haze_warns(light):
    with pytest.warns(QualityWarning, match="coloured haze"):
        metrics.hdmha(0.4 * CLEAR / 255 + 0.6 * np.array(light))


def test_haze_follows_the_imaging_model():
    expected = CLEAR * PASSED[..., None] + 0.8 * 255 * (1 - PASSED[..., None])
    assert HAZY.dtype == np.uint8
    assert_allclose(HAZY, expected, atol=0.501)
    with_alpha = np.dstack([CLEAR, CLEAR[..., :1]])
    assert_array_equal(simulate.haze(with_alpha, transmission=PASSED)[..., 3], CLEAR[..., 0])
    turned = simulate.haze(np.moveaxis(CLEAR, 2, 0), transmission=PASSED, channel_axis=0)
    assert_array_equal(np.moveaxis(turned, 0, 2), HAZY)
    with pytest.raises(ValueError, match="from 0 to 1"):
        simulate.haze(CLEAR, transmission=2 * PASSED + 1)


def test_a_transmission_is_recovered():
    passed = np.linspace(0, 0.9, 256) * np.ones((256, 1))
    hazy = simulate.haze(simulate.landscape(256, random_state=1), transmission=passed)
    estimate = simulate.extract_transmission(hazy)
    assert stats.pearsonr(estimate.ravel(), passed.ravel()).statistic > 0.997
    assert np.abs(estimate - passed).mean() < 0.067


def test_the_selector_filters_out_hazy_scenes():
    scenes = [HAZY, CLEAR, HAZY[:60], simulate.landscape(64, random_state=2), CLEAR[::-1]]
    for metric in "hdmha", metrics.hdmha:
        kept = FrameSelector(metric, threshold=0.3).fit_transform(scenes)
        assert [image.tolist() for image in kept] == [scenes[i].tolist() for i in (1, 3, 4)]
    deep = np.array([HAZY, CLEAR], "u2") * 16
    selector = FrameSelector("hdmha", keep=1, metric_params={"data_range": 4095})
    assert_array_equal(selector.transform(deep), deep[1:])
    with pytest.raises(ValueError, match="No frame passes"):
        FrameSelector("hdmha", threshold=0.3).transform([HAZY, HAZY])


def test_the_plot_shows_the_map_and_the_score():
    figure = plotting.haze_map(HAZY, figure=Figure())
    assert figure.axes[0].get_title() == f"HDMHA = {metrics.hdmha(HAZY):.2f}"
    assert_allclose(figure.axes[4].images[0].get_array(), metrics.haze_map(HAZY), atol=1e-5)
