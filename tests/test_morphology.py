"""Soft morphology against its definition."""

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from solarrestore.morphology import soft_closing, soft_dilation, soft_erosion, soft_opening

from .containers import CONTAINERS, items, visible


def naive(image, center, surround, rank, sign):
    """The paper's multiset, written out: ``sign`` is 1 to erode and -1 to dilate."""
    half = np.array(center.shape) // 2
    padded, result = np.pad(image, np.c_[half, half], "symmetric"), np.empty(image.shape)
    for at in np.ndindex(image.shape):
        values = []
        for weights, repeats in (center, rank), (surround, 1):
            for place in np.argwhere(~np.isnan(weights)):
                neighbour = padded[tuple(at + half + sign * (place - half))]
                values += [neighbour - sign * weights[tuple(place)]] * repeats
        result[at] = sorted(values, reverse=sign < 0)[rank - 1]
    return result


def random_case(seed):
    rng = np.random.default_rng(seed)
    shape = rng.choice([1, 3, 5]), rng.choice([3, 5, 7])
    roles, weights = rng.choice(3, shape, p=[0.2, 0.65, 0.15]), rng.normal(size=shape)
    roles.flat[0] = 1
    rank = int(rng.integers(1, (roles == 1).sum() + (roles == 2).any() + 1))
    image = rng.normal(0, 2, (7, 9)).round(int(rng.integers(3)))
    return image, np.where(roles == 2, weights, np.nan), np.where(roles == 1, weights, np.nan), rank


@pytest.mark.parametrize("seed", range(20))
def test_the_definition_and_duality(seed):
    image, *element = random_case(seed)
    eroded, dilated = naive(image, *element, 1), naive(image, *element, -1)
    assert_array_equal(soft_erosion(image, *element), eroded)
    assert_array_equal(soft_dilation(image, *element), dilated)
    assert_array_equal(soft_opening(image, *element), naive(eroded, *element, -1))
    assert_array_equal(soft_closing(image, *element), naive(dilated, *element, 1))
    turned = element[0][::-1, ::-1], element[1][::-1, ::-1], element[2]
    assert_array_equal(soft_erosion(image, *element), -soft_dilation(-image, *turned))
    assert_array_equal(soft_opening(image, *element), -soft_closing(-image, *turned))


@pytest.mark.parametrize("seed", range(5))
def test_rank_one_is_ordinary_morphology(seed):
    image, center, surround, _ = random_case(seed)
    weights = np.fmin(center, surround)
    element = {"footprint": ~np.isnan(weights), "structure": np.nan_to_num(weights)}
    for soft, grey in (soft_erosion, ndimage.grey_erosion), (soft_closing, ndimage.grey_closing):
        assert_allclose(soft(image, center, surround), grey(image, **element))


@pytest.mark.parametrize("shape", [(3, 2), (9, 600)])
def test_the_despikers_element_whose_neighbours_share_their_work(shape):
    image = np.random.default_rng(0).normal(0, 2, shape).round(1).astype(np.float32)
    middle = np.arange(25).reshape(5, 5) == 12
    sixth = ndimage.rank_filter(np.pad(image, 2, "symmetric"), 5, footprint=~middle)[2:-2, 2:-2]
    assert_array_equal(soft_erosion(image, middle, ~middle, 6), np.minimum(image, sixth))


def test_without_a_centre_it_is_a_rank_filter_at_any_width():
    image = np.random.default_rng(0).integers(0, 255, (9, 2100), "u1")
    result = soft_erosion(image, None, np.ones((5, 5), bool), 13)
    assert_array_equal(result, ndimage.median_filter(image, 5))


def test_unsigned_integers_do_not_wrap():
    assert_array_equal(soft_erosion(np.zeros((3, 3), "u1"), [[2.5]], None), -2.5)


@pytest.mark.parametrize("kind", CONTAINERS)
def test_containers_and_gaps(kind):
    data = np.random.default_rng(0).normal(size=(2, 12, 12)).astype("f4")
    mask, element = np.abs(data) > 2, (None, np.ones((3, 3), bool), 2)
    burst = CONTAINERS[kind](data, mask)
    result = soft_opening(burst, *element)
    assert type(result) is type(burst)
    assert getattr(items(result)[0], "unit", None) == getattr(items(burst)[0], "unit", None)
    assert_array_equal(visible(result), soft_opening(np.where(mask, np.nan, data), *element))
    assert_array_equal(np.isnan(visible(result)), mask)


@pytest.mark.parametrize(
    ("element", "message"),
    [
        ((None, None), "one shape"),
        ((np.zeros((3, 3)), np.zeros((5, 5))), "one shape"),
        ((np.zeros((3, 3)), np.zeros((3, 3))), "must not overlap"),
        ((np.zeros((2, 2)), None), "odd sides"),
        (([[0, 0, 0], [0]], None), "equally long"),
        (([[np.inf]], None), "finite"),
        (([[1]] * u.K, None), "plain numbers"),
        ((None, np.zeros((3, 3)), 10), "rank must be at most 9"),
        ((None, np.zeros((3, 3)), 0), "rank must be"),
    ],
)
def test_a_bad_element_is_explained(element, message):
    with pytest.raises(ValueError, match=message):
        soft_erosion(np.ones((5, 5)), *element)
