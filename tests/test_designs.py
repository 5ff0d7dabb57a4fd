"""Training a filter, and keeping its design."""

import json
import pickle
from functools import cache
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal
from scipy import ndimage
from skimage.metrics import structural_similarity
from sklearn.base import clone

from solarrestore import SoftMorphDesign, SoftMorphFilter, morphology, plotting, simulate
from solarrestore._despiking.genetics import Breeding, Genome
from solarrestore._despiking.training import Similarity, screened

from .helpers import left_over

SAMPLE = Path(__file__).parent / "data" / "design_version_1.json"


@cache
def pair(seed, side=96, **hits):
    clean = simulate.coronagraph(400, random_state=seed)[150 - side : 150, 30 : 30 + side]
    return simulate.hits(clean, 0.15, **{"amplitude": 2000, **hits}, random_state=seed), clean


NOISY, CLEAN = pair(0)


@pytest.fixture(scope="module", params=["mae_mse", "ssim"])
def trained(request):
    despiker = SoftMorphFilter(replace="all", fitness=request.param, n_generations=30)
    return despiker.fit(NOISY, CLEAN)


def test_the_papers_way_beats_the_best_median(trained):
    history, design = trained.fitness_history_, trained.design_
    assert len(history) == 30
    assert (np.diff(history) >= 0).all()
    assert history[0] < history[-1] < 1
    for grid in np.array([design.center, design.surround], float):
        assert_array_equal(grid, grid[::-1])
        assert_array_equal(grid, grid[:, ::-1])
    noisy, clean = pair(1)
    median = min(left_over(ndimage.median_filter(noisy, n), noisy, clean) for n in (3, 5, 7, 9))
    for despiker in trained, SoftMorphFilter(replace="all", fitness=trained.fitness):
        assert left_over(despiker.transform(noisy), noisy, clean) < 0.64 * median


def test_the_fitness_is_the_papers(trained):
    truth, image = ((a - CLEAN.min()) / np.ptp(CLEAN) for a in (CLEAN, trained.transform(NOISY)))
    if trained.fitness == "ssim":  # training takes the edges' windows into the margin
        loss, slack = 1 - structural_similarity(truth, image, data_range=1), 0.045
    else:
        loss, slack = 0.6 * np.abs(image - truth).mean() + 0.4 * np.mean((image - truth) ** 2), 0.01
    assert (1 - trained.fitness_history_[-1]) / loss == pytest.approx(1, abs=slack)


def test_a_screened_search_reports_the_fitness_on_all_pairs():
    noisy, clean = np.swapaxes([pair(seed, 56) for seed in range(5)], 0, 1)
    trained = SoftMorphFilter(n_generations=6).fit(noisy, clean)
    history = trained.fitness_history_
    error = np.abs(trained.transform(noisy) - clean) / np.ptp(clean)
    assert history[0] < history[-1]
    loss = 0.6 * error.mean() + 0.4 * (error**2).mean()
    assert (1 - history[-1]) / loss == pytest.approx(1, abs=0.02)


def test_screening_passes_the_best_quarter():
    scores = screened(lambda xs: [-abs(x - 5) for x in xs], list, [1, 9, 5, 2, 6, 0, 8, 3])
    assert scores == [-np.inf, -np.inf, 5, -np.inf, 6, -np.inf, -np.inf, -np.inf]


def test_our_similarity_is_scikit_images():
    truth, image = ((part - CLEAN.min()) / np.ptp(CLEAN) for part in (CLEAN, NOISY))
    expected = structural_similarity(truth, image, data_range=1, full=True)[1]
    assert np.abs(Similarity(truth).map(image) - expected).max() < 1e-4


def test_a_design_for_all_pixels_is_its_operations():
    design = SoftMorphDesign(rank=4, operations=["erosion", "dilation"], replace="all")
    expected = morphology.soft_opening(NOISY, design.center, design.surround, 4)
    assert_array_equal(SoftMorphFilter(design).transform(NOISY)[4:-4, 4:-4], expected[4:-4, 4:-4])


def test_a_design_carries_over_to_other_units():
    despike = SoftMorphFilter(replace="all").transform
    assert_array_equal(despike(NOISY * 2.0**-30) * 2.0**30, despike(NOISY))


@pytest.mark.parametrize("with_truth", [True, False])
def test_training_beats_a_poor_start_or_the_default_on_another_image(with_truth):
    fat = {"width": 0.9 if with_truth else 0.4, "amplitude": 6000}
    start = None if with_truth else SoftMorphDesign(threshold=4, fringe=1.9)
    noisy, clean = pair(0, **fat)
    despiker = SoftMorphFilter(start, n_generations=8, self_tune=not with_truth)
    despiker.fit(noisy, clean if with_truth else None)
    noisy, clean = pair(1, **fat)
    default = left_over(SoftMorphFilter(start).transform(noisy), noisy, clean)
    assert (
        left_over(despiker.transform(noisy), noisy, clean)
        < (0.68 if with_truth else 0.54) * default
    )


def test_dark_hits_are_scored_and_trained_on_like_bright_ones():
    bright, dark = (
        SoftMorphFilter(polarity=polarity, n_generations=1, population_size=3, n_survivors=2)
        for polarity in ("bright", "dark")
    )
    assert dark.fit(-NOISY, -CLEAN).design_ == bright.fit(NOISY, CLEAN).design_
    assert dark.score(-NOISY) == bright.score(NOISY) > -0.2


def test_training_is_seeded_whatever_the_threads_and_units():
    quick = SoftMorphFilter(replace="all", n_generations=4, element_size=3, max_operations=2)
    first = clone(quick).fit(NOISY * u.W, CLEAN * u.W)
    again = clone(quick).set_params(n_jobs=1).fit([NOISY * u.W], [(CLEAN * u.W).to(u.mW)])
    assert first.design_ == again.design_ == pickle.loads(pickle.dumps(first)).design_
    assert first.design_ != quick.set_params(random_state=1).fit(NOISY, CLEAN).design_
    assert len(first.design_.center) == 3
    assert len(first.design_.operations) <= 2


def test_it_trains_only_on_one_clean_image_for_each():
    noisy, clean = pair(0, 24)
    despiker = SoftMorphFilter(n_generations=1, population_size=3, n_survivors=2)
    burst = [noisy] * 3
    for X, y in (burst, None), (burst, clean), ([burst] * 2, [clean] * 2), (burst, [0, 1, 0]):
        assert hasattr(despiker.fit(burst, [clean] * 3), "design_")
        assert not hasattr(despiker.fit(X, y), "design_")
    with pytest.raises(ValueError, match="X holds 3 images and y 2"):
        despiker.fit(burst, [clean] * 2)
    with pytest.raises(ValueError, match="Crop each pair alike"):
        despiker.fit(noisy, clean[1:])
    with pytest.raises(ValueError, match="nothing to train on"):
        despiker.fit(noisy, clean * np.nan)


def test_every_chromosome_is_a_design_and_back():
    rng = np.random.default_rng(0)
    for genome in Genome(5, 4, "hits"), Genome(3, 1, "all"), Genome(7, 2, "hits"):
        for bits in rng.integers(2, size=(30, genome.length), dtype="u1"):
            design = genome.decode(bits)
            assert genome.decode(genome.encode(design)) == design
            assert SoftMorphDesign.from_json(design.to_json()) == design


def test_crossover_and_mutation_have_their_rates():
    parents, rng = np.repeat([[0], [1]], 100, axis=1).astype("u1"), np.random.default_rng(0)
    crossed = Breeding(4002, 2, 0.7, 0).children(parents, rng)
    assert np.mean(np.ptp(crossed, axis=1)) == pytest.approx(0.7 / 2, abs=0.015)
    assert Breeding(4001, 1, 0, 0.03).children(parents[:1], rng).mean() == pytest.approx(
        0.03, rel=0.02
    )


def test_a_design_is_saved_and_loaded(tmp_path):
    design, path = SoftMorphDesign(threshold=3, rank=4), tmp_path / "design.json"
    design.save(path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        SoftMorphDesign().save(path)
    assert SoftMorphDesign.load(path) == design
    assert_array_equal(
        SoftMorphFilter(path).transform(NOISY), SoftMorphFilter(design).transform(NOISY)
    )
    for encoding in "utf-8-sig", "utf-16":
        path.write_text(design.to_json(), encoding, newline="\r\n")
        assert SoftMorphDesign.load(path) == design


def test_version_1_keeps_opening():
    assert SoftMorphDesign.load(SAMPLE) == SoftMorphDesign(
        center=[[None] * 3, [None, 0.5, None], [None] * 3],
        surround=[[None, -1, None], [2, None, 2], [None, -1, None]],
        rank=2,
        operations=["erosion", "dilation"],
        threshold=1.5,
        fringe=0.9,
        sharpness=0.3,
        closeness=1.2,
        stiffness=0.4,
        averaging=0.8,
        spill=0.05,
    )


def _changed(**entries):
    return json.dumps({**json.loads(SAMPLE.read_text()), **entries})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not valid JSON"),
        ("[" * 100000, "not valid JSON"),
        (SAMPLE.read_text()[:-20], "not valid JSON"),
        (SAMPLE.read_text().replace('"rank"', '"fringe"'), "appears twice"),
        ("[1]", 'lacks the entry "format"'),
        (_changed(version=2), "upgrade solarrestore"),
        (_changed(version="1"), 'needs an entry "version"'),
        (_changed(rnak=1), "unknown entry 'rnak'"),
        (SAMPLE.read_text().replace('"rank": 2,', ""), "lacks the entry 'rank'"),
        (_changed(rank="2"), "rank must be"),
        (_changed(rank=9), "rank must be at most 5"),
        (_changed(center=[["1"]]), "center must be"),
        (_changed(center={"a": 1}), "center must be"),
        (_changed(operations="erosion"), "operations must be a list"),
        (_changed(operations=["opening"]), "Each operation must be"),
        (_changed(threshold=float("nan")), "threshold must be"),
        (_changed(threshold=10**400), "design.json"),
    ],
    ids=lambda text: text[-25:],
)
def test_a_malformed_file_is_explained(text, message, tmp_path):
    (tmp_path / "design.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        SoftMorphDesign.load(tmp_path / "design.json")


def test_settings_that_contradict_a_design_are_refused():
    with pytest.raises(ValueError, match="design was made for 'hits'"):
        SoftMorphFilter(SoftMorphDesign(), replace="all").transform(NOISY)
    with pytest.raises(ValueError, match="no use when all pixels"):
        SoftMorphFilter(replace="all", threshold=2).transform(NOISY)


def test_the_pictures_show_the_hits_and_the_weights():
    result = SoftMorphFilter().restore([CLEAN, NOISY])
    before, marked, after = plotting.hits(result, 1, figure=Figure()).axes
    assert_array_equal(before.images[0].get_array(), NOISY)
    assert_array_equal(marked.images[1].get_array()[..., 3] > 0, result.mask[1])
    assert_array_equal(after.images[0].get_array(), result.image[1])
    surround = plotting.design(SoftMorphDesign.load(SAMPLE), figure=Figure()).axes[1]
    assert [text.get_text() for text in surround.texts] == ["-1", "2", "2", "-1"]
    with pytest.raises(TypeError, match="must be a DeconvolutionResult"):
        plotting.psf_field(result)


def test_the_spill_is_measured_and_subtracted():
    trained = SoftMorphFilter(n_generations=1).fit(*pair(0, width=0.45, amplitude=9000)).design_
    assert trained.spill == pytest.approx(np.exp(-1 / (2 * 0.45**2)), rel=0.002)
    noisy, clean = pair(1, width=0.45, amplitude=9000)
    designs = SoftMorphDesign(), SoftMorphDesign(spill=trained.spill)
    plain, informed = (
        left_over(SoftMorphFilter(d).transform(noisy), noisy, clean) for d in designs
    )
    assert informed < 0.87 * plain


JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=5) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=12,
)
ENTRIES = json.loads(SoftMorphDesign().to_json())


@given(
    st.binary(max_size=200)
    | st.dictionaries(st.sampled_from(list(ENTRIES)), JSON_VALUES, max_size=2).map(
        lambda changes: json.dumps(ENTRIES | changes).encode()
    )
)
@settings(max_examples=150)
def test_any_bytes_give_a_design_or_our_own_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.json"
    path.write_bytes(content)
    try:
        outcome = SoftMorphDesign.load(path)
    except ValueError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert outcome.startswith(f"Cannot load the design '{path}'")
    else:
        assert SoftMorphDesign.from_json(outcome.to_json()) == outcome
