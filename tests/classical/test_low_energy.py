import numpy as np
import pytest
from scipy.spatial.distance import cdist

import spartan_bayes as sb

pytestmark = pytest.mark.filterwarnings("ignore:At .* the error variance exceeds")

RNG = np.random.default_rng(0)
SITES, VALUES = RNG.uniform(0, 6, (250, 2)), RNG.normal(size=250)
TARGETS = RNG.uniform(1.5, 4.5, (6, 2))
XI, RADIUS = 0.8, 1.5
# The paper's cases (a) to (f).
REGIMES = [(1.5, 0.7), (1.5, 3.0), (1.5, 0.2), (-1.5, 0.7), (-1.5, 3.0), (-1.5, 0.2)]
BORDERS = [(1.5, 1.0), (-1.5, 1.0), (1.5, 1 - 1.5**2 / 4), (-1.5, 1 - 1.5**2 / 4), (0.0, 1.0)]
DIRECTION = np.array([0.6, 0.8])
STATES = [{}, {"states": "directional", "directions": DIRECTION}]


def run(eta1=1.5, kc=None, sites=SITES, values=VALUES, targets=TARGETS, **options):
    kernel = sb.Spartan(5.0, eta1, XI, kc)
    return sb.llee(kernel, sites, values, targets, **{"radius": RADIUS, **options})


def by_the_paper(eta1, energy, isotropic, kc=np.inf):
    """Least squares on the complex plane waves of eqs. 10 to 16, with no choice of basis."""
    k = np.roots([XI**4, 0, -eta1 * XI**2, 0, 1 - energy]).astype(complex)
    k = k[np.abs(k) <= kc]
    turns = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    fan = np.array([np.cos(turns), np.sin(turns)]) if isotropic else DIRECTION[:, None]
    estimates = []
    for target in TARGETS:
        near = np.linalg.norm(SITES - target, axis=1) <= RADIUS
        waves = np.exp(((SITES[near] - target) @ fan)[..., None] * k).mean(axis=1)
        estimates.append(np.linalg.lstsq(waves, VALUES[near] + 0j, rcond=1e-9)[0].sum().real)
    return estimates


@pytest.mark.parametrize("options", STATES)
@pytest.mark.parametrize(("eta1", "energy"), REGIMES)
def test_every_regime_against_complex_plane_waves(eta1, energy, options):
    ours = run(eta1, energy=energy, **options)
    assert not ours.kriged.any()
    np.testing.assert_allclose(ours.mean, by_the_paper(eta1, energy, not options), atol=1e-9)


@pytest.mark.parametrize("options", STATES)
@pytest.mark.parametrize(("eta1", "energy"), BORDERS)
def test_a_border_is_the_limit_from_both_sides(eta1, energy, options):
    for step in (-1e-4, 1e-4):
        limit = by_the_paper(eta1, energy + step, not options)
        for offset in (0, 1e-12 * step, 1e-7 * step, 1e-4 * step):
            ours = run(eta1, energy=energy + offset, **options)
            np.testing.assert_allclose(ours.mean, limit, atol=3e-5)


@pytest.mark.parametrize("options", STATES)
def test_roots_beyond_the_band_are_dropped(options):
    ours = run(1.5, kc=1.4, energy=3.0, **options)
    np.testing.assert_allclose(ours.mean, by_the_paper(1.5, 3.0, not options, 1.4), atol=1e-9)
    assert np.abs(ours.mean - run(1.5, energy=3.0, **options).mean).max() > 1e-2


@pytest.mark.parametrize("dim", [1, 3])
def test_an_isotropic_state_is_reproduced_in_one_and_three_dimensions(dim):
    sites = np.random.default_rng(1).uniform(-1, 1, (80, dim))
    r = np.linalg.norm(sites, axis=1)  # eta1 = 0 and E = 17 give k = 2 and 2i
    even = np.cosh(2 * r) + 3 * np.cos(2 * r)
    values = even if dim == 1 else (np.sinh(2 * r) + 3 * np.sin(2 * r)) / (2 * r)
    kernel = sb.Spartan(1.0, 0.0, 1.0, dim=dim)
    ours = sb.llee(kernel, sites, values, np.zeros((1, dim)), energy=17, radius=2)
    assert ours.mean[0] == pytest.approx(4.0)


@pytest.mark.parametrize("options", [*STATES, {"states": "directional"}])
@pytest.mark.parametrize("eta1", [1.5, 1e6])
def test_variance_is_the_mean_squared_error_of_the_weights(eta1, options):
    noise_sd = np.linspace(0, 0.3, 250)
    ours = run(eta1, noise_sd=noise_sd, mean=7.0, **options)
    weights, everywhere = ours.weights.toarray(), np.vstack([SITES, TARGETS])
    error = np.hstack([weights, -np.eye(6)])
    covariance = np.asarray(sb.Spartan(5.0, eta1, XI).covariance(cdist(everywhere, everywhere)))
    expected = np.diag(error @ covariance @ error.T) + weights**2 @ noise_sd**2
    np.testing.assert_allclose(ours.variance, expected, rtol=1e-6)
    np.testing.assert_allclose(ours.mean, weights @ VALUES, atol=1e-9)
    np.testing.assert_allclose(weights.sum(axis=1), 1.0)
    np.testing.assert_array_equal(ours.neighbors, (cdist(TARGETS, SITES) <= RADIUS).sum(axis=1))


def test_the_chosen_direction_beats_fixed_ones_and_several_can_be_superposed():
    chosen = run(states="directional").variance
    for direction in ([1, 0], [1, 1], [0, 1]):
        assert np.all(chosen <= run(states="directional", directions=direction).variance + 1e-9)
    cubic = lambda p: p[:, 0] ** 3 - 2 * p[:, 1] ** 2 + 1  # noqa: E731
    both = run(0.0, values=cubic(SITES), states="directional", directions=np.eye(2))
    np.testing.assert_allclose(both.mean, cubic(TARGETS), rtol=1e-9)


def test_too_few_points_fall_back_to_simple_kriging():
    sites, targets = [[0, 0], [10, 1], [11, 0], [9, 0]], [[0.5, 0], [50, 0], [10, 0], [10, 0.2]]
    with pytest.warns(sb.SpartanWarning, match="3 of 4 targets"):
        ours = run(sites=sites, values=[3.0, 1, 2, 4], targets=targets, mean=1.0)
    assert ours.neighbors.tolist() == [1, 0, 3, 3]
    assert ours.kriged.tolist() == [True, True, True, False]  # the third sees one radius only
    kernel = sb.Spartan(5.0, 1.5, XI)
    correlation = float(kernel.correlation(0.5))
    np.testing.assert_allclose(ours.mean[:2], [1 + 2 * correlation, 1])
    np.testing.assert_allclose(ours.variance[:2] / kernel.variance, [1 - correlation**2, 1])


@pytest.mark.parametrize("states", ["isotropic", "directional"])
def test_units_origin_order_and_missing_rows_do_not_matter(states):
    grid, order = sb.Grid((3, 2), 0.5, 2.0), RNG.permutation(250)
    plain = run(targets=grid, states=states, energy=0.2)
    sites = np.vstack([[0, 0], SITES[order]]) * 1e3 + 1e6
    with pytest.warns(sb.SpartanWarning, match="missing in row 0"):
        moved = sb.llee(
            sb.Spartan(5.0, 1.5, XI * 1e3),
            *(sites, np.append(np.nan, VALUES[order]), grid.points * 1e3 + 1e6),
            **{"states": states, "energy": 0.2, "radius": RADIUS * 1e3},
        )
    np.testing.assert_allclose(moved.mean.reshape(3, 2), plain.mean, atol=1e-9)
    np.testing.assert_allclose(
        moved.weights.toarray()[:, 1:], plain.weights.toarray()[:, order], atol=1e-9
    )


def test_anisotropy_is_a_change_of_coordinates():
    anisotropy = sb.Anisotropy([2.0, 0.7], 30)
    kernel, stretch = sb.Spartan(5.0, 1.5, XI, anisotropy=anisotropy), np.array(anisotropy.matrix)
    ours = sb.llee(kernel, SITES, VALUES, TARGETS, radius=RADIUS)
    plain = run(sites=SITES @ stretch, targets=TARGETS @ stretch)
    np.testing.assert_allclose([ours.mean, ours.variance], [plain.mean, plain.variance], atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"energy": -1}, "energy"),
        ({"kc": 0.1, "energy": 5}, "beyond the cutoff"),
        ({"states": "directonal"}, "Did you mean"),
        ({"directions": [1, 0]}, 'states="directional"'),
        ({"states": "directional", "directions": [0, 0]}, "nonzero"),
        ({"radius": 0}, "radius"),
        ({"noise_sd": -1}, "noise_sd"),
        ({"targets": np.zeros((2, 3))}, "3 coordinates"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


def test_other_kernels_are_refused():
    with pytest.raises(ValueError, match="sb.Spartan"):
        sb.llee(sb.Exponential(1.0, 1.0), SITES, VALUES, TARGETS)
