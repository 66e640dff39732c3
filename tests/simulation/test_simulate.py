import numpy as np
import pytest

import spartan_bayes as sb

STRETCH = sb.Anisotropy([4.0, 1.0], 30.0)


def assert_covariance(kernel, points, draws):
    """Against the first site and the last, whose lags take in the opposite edges."""
    draws = draws.reshape(len(draws), -1)
    found = draws[:, [0, -1]].T @ draws / len(draws)
    error = np.abs(found - kernel.matrix(points[[0, -1]], points)) / kernel.variance
    assert error.max() < 4 * np.sqrt(2 / len(draws))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("xi", [3.0, 100.0])
@pytest.mark.parametrize("eta1", [-1.9, 10.0])
def test_no_artefacts_on_a_grid(xi, eta1):
    kernel, grid = sb.Spartan(1.0, eta1, xi), sb.Grid((64, 16))
    assert_covariance(kernel, grid.points, sb.simulate(kernel, grid, 0, 2000))


@pytest.mark.parametrize("method", ["auto", "spectral"])
@pytest.mark.parametrize(
    ("kernel", "shape"),
    [
        (sb.Spartan(1.0, -3.0, 0.5, 1.2, dim=1), (20,)),
        (sb.BesselLommel(1.0, 1.0, 1.0, 2.0, anisotropy=STRETCH), (6, 5)),
        (sb.BoltzmannGibbs(1.0, 2.0, eps=0.1, dim=3), (3, 4, 2)),
        (sb.BoltzmannGibbs(1.0, 2.0, kc=3.0, dim=3), (6, 4)),
        (sb.Matern(1.0, 0.5, 0.3, anisotropy=STRETCH) + sb.Exponential(0.5, 2.0), (6, 5)),
    ],
    ids=repr,
)
def test_every_family(kernel, shape, method):
    grid = sb.Grid(shape, 0.7)
    assert_covariance(
        kernel, grid.points, sb.simulate(kernel, grid, 0, 1500, method=method, lines=100)
    )


def test_a_failed_embedding_and_an_approximation_are_reported(monkeypatch):
    monkeypatch.setattr("spartan_bayes.simulation.simulate._MOST_PADDED_CELLS", 10_000)
    kernel = sb.BesselLommel(1.0, 1.0, 1.0, 1.0)
    with pytest.warns(sb.SpartanWarning, match="indefinite"):
        sb.simulate(kernel, sb.Grid((16, 16)), method="circulant")
    with pytest.warns(sb.SpartanWarning, match="1.0% of the variance"):
        field = sb.simulate(kernel, sb.Grid((200, 150)), 0)
    assert field.var() == pytest.approx(float(kernel.variance), rel=0.1)


def test_the_fft_method_is_periodic():
    kernel = sb.Spartan(1.0, 0.0, 2.0, 1.0, anisotropy=sb.Anisotropy([1.5, 1.0], 30.0))
    draws = sb.simulate(kernel, sb.Grid((64, 48), 1.5), 0, 100, method="fft")
    for lag in ([0, 0], [1, 1], [1, -1]):
        found = np.mean(draws * np.roll(draws, lag, (1, 2)))
        assert found == pytest.approx(
            float(kernel.matrix([[0, 0]], [1.5 * np.array(lag)])[0, 0]), rel=0.03
        )
    assert np.corrcoef(draws[:, 0].ravel(), draws[:, -1].ravel())[0, 1] > 0.7


def test_seeds_repeats_and_units():
    points = np.array([[0.0, 0.0], [1.0, 2.0], [0.0, 0.0], [3.0, 1.0]])
    first, second = (sb.simulate(sb.Exponential(1.0, 1.0), points, 3) for _ in range(2))
    assert first.shape == (4,) and first[0] == first[2] and np.array_equal(first, second)
    small, large = (sb.simulate(sb.Power(1.5), unit * (points + 7), 0) for unit in (1, 1e4))
    np.testing.assert_allclose(large, 1e3 * small, rtol=1e-6, atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((sb.DeWijs(0), [[0, 0]]), {}, "positive radius"),
        ((sb.BoltzmannGibbs(1, 1), [[0, 0]]), {}, "eps or kc"),
        ((sb.Power(1), sb.Grid((3, 3))), {"method": "circulant"}, "intrinsic"),
        ((sb.Exponential(1, 1), [[0, 0]]), {"method": "fft"}, "sb.Grid"),
        ((sb.Exponential(1, 1), sb.Grid((10**5, 10**5))), {}, "GB"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        sb.simulate(*arguments, **options)
