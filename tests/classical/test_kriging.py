import jax
import numpy as np
import pandas as pd
import pykrige
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline, RBFInterpolator
from scipy.spatial.distance import cdist

import spartan_bayes as sb

RNG = np.random.default_rng(0)
SITES, TARGETS = RNG.uniform(0, 10, (60, 2)), RNG.uniform(-1, 11, (25, 2))
VALUES = np.sin(SITES).sum(axis=1) + 0.3 * SITES[:, 0] + RNG.normal(0, 0.1, 60)
KERNEL = sb.Exponential(2.0, 3.0)


@pytest.mark.parametrize("kind", ["simple", "ordinary", "universal", "power"])
def test_gstat_on_meuse(shared_data, kind):
    meuse = pd.read_csv(shared_data / "meuse.csv")
    gstat = pd.read_csv(shared_data / "meuse_gstat_kriging.csv")
    kernel, nugget = sb.Matern(0.59, 250.0, 1.0), 0.05
    if kind == "power":
        kernel, nugget = sb.Power(0.8, 0.002), 0.0
    options = {
        "simple": {"mean": 5.9},
        "universal": {"covariates": meuse.dist**0.5, "new_covariates": gstat.dist**0.5},
    }.get(kind, {})
    mean, variance = sb.krige(
        kernel, meuse[["x", "y"]], np.log(meuse.zinc), gstat[["y", "x"]], nugget**0.5, **options
    )
    np.testing.assert_allclose(mean, gstat[f"{kind}_mean"], atol=1e-8, rtol=0)
    np.testing.assert_allclose(variance + nugget, gstat[f"{kind}_var"], atol=1e-8, rtol=0)


@pytest.mark.parametrize("drift", [0, 1])
@pytest.mark.parametrize("model", ["exponential", "power"])
def test_pykrige(model, drift):
    kernel, parameters = {
        "exponential": (KERNEL, {"psill": 2.0, "range": 9.0, "nugget": 0.04}),
        "power": (sb.Power(1.5, 0.7), {"scale": 0.7, "exponent": 1.5, "nugget": 0.04}),
    }[model]
    peer = pykrige.UniversalKriging(
        *SITES.T, VALUES, model, parameters, drift_terms=["regional_linear"][:drift]
    )
    expected = peer.execute("points", *TARGETS.T)
    mean, variance = sb.krige(kernel, SITES, VALUES, TARGETS, 0.2, drift=drift)
    np.testing.assert_allclose([mean, variance + 0.04], expected, atol=1e-7)


@pytest.mark.parametrize(
    ("family", "arguments", "name", "degree"),
    [
        ("Spline", (1,), "thin_plate_spline", 1),
        ("Power", (3.0,), "cubic", 1),
        ("Power", (5.0,), "quintic", 2),
    ],
)
def test_intrinsic_kriging_is_spline_interpolation(family, arguments, name, degree):
    kernel = getattr(sb, family)(*arguments)
    spline = RBFInterpolator(SITES, VALUES, kernel=name, degree=degree, smoothing=0.01)
    mean, variance = sb.krige(kernel, SITES, VALUES, TARGETS, 0.1)
    np.testing.assert_allclose(mean, spline(TARGETS), atol=1e-4)
    weights = RBFInterpolator(SITES, np.eye(60), kernel=name, degree=degree, smoothing=0.01)(
        TARGETS
    )
    error, everywhere = np.hstack([weights, -np.eye(25)]), np.vstack([SITES, TARGETS])
    covariance = np.asarray(kernel.covariance(cdist(everywhere, everywhere)))
    expected = np.diag(error @ covariance @ error.T) + 0.01 * (weights**2).sum(axis=1)
    np.testing.assert_allclose(variance, expected, rtol=1e-4)


def test_on_a_line_the_cubic_kernel_gives_the_natural_spline():
    x, new = np.array([0, 1, 2.5, 3, 5, 8]), np.linspace(0, 8, 17)
    mean, _ = sb.krige(sb.Power(3.0, dim=1), x, np.cos(x), new)
    np.testing.assert_allclose(mean, CubicSpline(x, np.cos(x), bc_type="natural")(new), atol=1e-8)


def test_repeated_sites_and_the_meaning_of_noise():
    kernel = sb.Exponential(1.0, 1.0)
    twice = sb.krige(kernel, [[0, 0], [0, 0]], [1, 3], [0, 0], 0.5**0.5, mean=0)
    np.testing.assert_allclose(twice, [[1.6], [0.2]])
    np.testing.assert_allclose(sb.krige(kernel, [[0, 0]], [2], [[0, 0]], 1, 0), [[1], [0.5]])
    with pytest.warns(sb.SpartanWarning), pytest.raises(ValueError, match="Rows 1 and 3"):
        sb.krige(kernel, [0, 1, 2, 1], [np.nan, 1, 2, 3], [0.5])


@pytest.mark.parametrize("kernel", [KERNEL, sb.Spartan(1.0, 0.5, 1.0)])
def test_without_noise_the_data_are_honoured(kernel):
    mean, variance = sb.krige(kernel, SITES, VALUES, np.vstack([SITES, SITES + 1e-10]))
    np.testing.assert_allclose(mean, np.tile(VALUES, 2), atol=1e-7)
    assert np.all((variance >= 0) & (variance < 1e-8))


@given(st.floats(1e-3, 1e4), st.floats(-1e4, 1e4), st.floats(1e-6, 1e6))
def test_units_origin_and_order_do_not_matter(length, origin, unit):
    order = np.random.default_rng(1).permutation(60)
    extra, new_extra = np.cos(SITES[:, 1]), np.cos(TARGETS[:, 1])
    plain = sb.krige(
        KERNEL, SITES, VALUES, TARGETS, 0.1, drift=2, covariates=extra, new_covariates=new_extra
    )
    mean, variance = sb.krige(
        sb.Exponential(2.0 * unit**2, 3.0 * length),
        *((SITES[order] + origin) * length, (VALUES[order] + origin) * unit),
        *((TARGETS + origin) * length, 0.1 * unit),
        drift=2,
        covariates=(extra[order] + origin) / unit,
        new_covariates=(new_extra + origin) / unit,
    )
    np.testing.assert_allclose([mean / unit - origin, variance / unit**2], plain, atol=1e-7)


def test_a_grid_keeps_its_shape_and_float64_is_used():
    grid = sb.Grid((7, 3), 1.5)
    with jax.enable_x64(False):
        mean, variance = sb.krige(KERNEL, SITES, SITES[:, 0], grid, drift=1)
    np.testing.assert_allclose(mean, np.tile(grid.axes[0][:, None], 3), atol=1e-10)
    np.testing.assert_allclose(
        variance.ravel(), sb.krige(KERNEL, SITES, VALUES, grid.points, drift=1)[1], rtol=1e-10
    )
    assert sb.krige(KERNEL, SITES, VALUES, np.empty((0, 2)))[0].shape == (0,)


def test_vecchia_approaches_the_exact_answer():
    exact = sb.krige(KERNEL, SITES, VALUES, TARGETS, 0.1, drift=1)
    near = sb.krige(KERNEL, SITES, VALUES, TARGETS, 0.1, drift=1, solver="vecchia", neighbors=40)
    np.testing.assert_allclose(near, exact, atol=0.02)


TABLE = pd.DataFrame({"a": VALUES**2, "b": 2 * VALUES**2 + 1})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kernel": lambda: sb.Power(3.0), "drift": 0}, "drift=0 is too low"),
        ({"kernel": lambda: sb.Power(1.0), "mean": 0.0}, "no variance"),
        ({"kernel": lambda: sb.BoltzmannGibbs(1.0, 1.0)}, "eps"),
        ({"kernel": lambda: sb.DeWijs(0.0)}, "radius"),
        ({"kernel": lambda: sb.Exponential(1.0, 1.0, dim=1)}, "dim=2"),
        ({"kernel": lambda: "matern"}, "must be a kernel"),
        ({"mean": 1.0, "drift": 1}, "mean=None"),
        ({"mean": np.nan}, "finite"),
        ({"drift": 10}, "66 terms"),
        ({"drift": 1, "coords": SITES[:, [0, 0]]}, "one line"),
        ({"covariates": VALUES}, "both covariates"),
        ({"covariates": TABLE, "new_covariates": TABLE[:25]}, "Column b"),
        ({"covariates": TABLE[["a"]], "new_covariates": TABLE[["b"]]}, "lacks the column a"),
        ({"covariates": VALUES, "new_covariates": np.full(25, np.nan)}, "row 0"),
        ({"noise_sd": np.ones(3)}, "each of the 60"),
        ({"new_coords": [[0, np.nan]]}, "new_coords .* row 0"),
    ],
)
def test_bad_input(changes, message):
    arguments = {"coords": SITES, "values": VALUES, "new_coords": TARGETS, **changes}
    with pytest.raises(ValueError, match=message):
        sb.krige(arguments.pop("kernel", lambda: KERNEL)(), **arguments)
