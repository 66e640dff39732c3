"""`cross_validate(groups=...)` holds out whole groups, and scores them as new levels."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import spartan_bayes as sb

pytestmark = pytest.mark.filterwarnings("ignore::spartan_bayes.SpartanWarning")

RNG = np.random.default_rng(0)
STATION = RNG.permutation(np.repeat(np.arange(6), [3, 4, 5, 6, 8, 10]))
DATA = pd.DataFrame(
    {
        "station": np.array(list("abcdef"))[STATION],
        "region": np.where(STATION % 2, "north", "south"),
        "country": "Wales",
        "patchy": np.where(np.arange(36) == 7, np.nan, STATION),
        "z": RNG.normal(0, 1.5, 6)[STATION] + RNG.normal(0, 0.3, 36),
    },
    index=np.arange(36)[::-1] + 100,
)
DATA.iloc[4, -1] = np.nan
FITTED = DATA.reset_index(drop=True).dropna(subset="z")
PRIORS = {"beta": dist.Normal(0.0, 2.0), "sd_station": 1.5, "noise_sd": 0.3}


@pytest.fixture(scope="module")
def fit():
    run = {"chains": 1, "draws": 20, "seed": 0, "progress": False}
    return sb.fit("z ~ (1 | station)", DATA, field="none", priors=PRIORS, **run)


@pytest.fixture(scope="module")
def by_station(fit):
    return fit.cross_validate(folds=2, groups="station")


def assert_dense(pointwise):
    """Each fold is predicted from the others alone."""
    station, z = FITTED["station"].to_numpy(), FITTED["z"].to_numpy()
    covariance = 4.0 + 1.5**2 * np.equal.outer(station, station) + 0.3**2 * np.eye(len(z))
    assert list(pointwise.index) == list(FITTED.index)
    np.testing.assert_array_equal(pointwise["observed"], z)
    for fold, scored in pointwise.groupby("fold"):
        out = (pointwise["fold"] == fold).to_numpy()
        weights = np.linalg.solve(covariance[~out][:, ~out], covariance[~out][:, out]).T
        variance = np.diagonal(covariance[out][:, out] - weights @ covariance[~out][:, out])
        np.testing.assert_allclose(scored["mean"], weights @ z[~out], atol=1e-6)
        np.testing.assert_allclose(scored["sd"], np.sqrt(variance), rtol=0.07)


def test_whole_groups_are_held_out_in_folds_of_like_size(by_station):
    folds = by_station.pointwise["fold"]
    assert by_station.by == "groups"
    assert (folds.groupby(FITTED["station"]).nunique() == 1).all()
    assert folds.nunique() == 2 and np.ptp(folds.value_counts()) <= 5


def test_they_are_scored_as_new_levels(fit, by_station):
    assert_dense(by_station.pointwise)
    assert (by_station.pointwise["sd"] > 3 * fit.cross_validate().pointwise["sd"]).all()


def test_the_column_need_not_be_in_the_formula_and_few_groups_get_a_fold_each(fit):
    pointwise = fit.cross_validate(groups="region").pointwise
    assert pd.crosstab(pointwise["fold"], FITTED["region"]).astype(bool).to_numpy().sum() == 2
    assert pointwise["fold"].nunique() == 2
    assert_dense(pointwise)


def test_a_loaded_fit(fit, by_station, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = sb.load(tmp_path / "fit.nc")
    found = loaded.cross_validate(folds=2, groups="station")
    pd.testing.assert_frame_equal(found.pointwise, by_station.pointwise)
    with pytest.raises(ValueError, match="'region'.*saved fit keeps only the columns"):
        loaded.cross_validate(groups="region")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": "staton"}, "groups.*'staton'.*Did you mean 'station'"),
        ({"groups": "country"}, r"'country' \(groups\) has the one value Wales"),
        ({"groups": "patchy"}, r"'patchy' \(groups\) is missing in row 7"),
        ({"groups": STATION}, "groups must be the name of a column"),
        ({"groups": ["station", "region"]}, "groups must be the name of a column"),
        ({"groups": "station", "by": "blocks"}, "Keep one"),
        ({"groups": "station", "folds": 1}, "folds"),
    ],
)
def test_bad_groups(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.cross_validate(**options)
