"""A formula runs no code, means the same on any rows, and takes the names that people use."""

import builtins
import contextlib
import warnings

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline

import spartan_bayes as sb
from spartan_bayes.model.formula.design import Design

KNOWN = {"sd": 1.0, "integral_range": 2.0, "noise_sd": 0.3}
AWKWARD = ["yield", "class", "in", "lambda", "C", "log", "Sum", "soil.ph", "Zn (mg/kg)", "it's"]
AWKWARD += ["m²", "°C", "2m_temp", "np", "column_0", "factor_0", "a~b", "a^b"]


def survey(count=60):
    rng = np.random.default_rng(0)
    names = ["x", "y", "z", "w", "depth", *AWKWARD]
    return pd.DataFrame({name: rng.uniform(0.1, 3, count) for name in names}).assign(
        soil=rng.integers(1, 4, count),
        use=rng.choice(["field", "wood", "town"], count),
        zone=pd.Categorical(rng.integers(1, 4, count)),
        grade=pd.Categorical(
            rng.choice(["low", "mid", "high"], count), ["low", "mid", "high"], True
        ),
        wet=rng.random(count) > 0.5,
        flat=rng.random(count) > 0.5,
    )


DATA = survey()


@pytest.fixture(scope="module")
def fit_known(quick_fit):
    return lambda formula, data=DATA: quick_fit(formula, data, priors=KNOWN, draws=20)


def means(fit, targets, **options):
    return fit.predict(targets, progress=False, **options)["mean"].to_numpy()


@contextlib.contextmanager
def no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


@contextlib.contextmanager
def sentinel():
    """A harmless built-in `ran`, and the list of its calls."""
    calls = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(builtins, "ran", lambda *_: calls.append(1) or 0, raising=False)
        yield calls


HIDDEN_CALLS = [
    "z ~ I(x + 0*(['`', ran(), '`'] == 0))",
    'z ~ I(x + 0*(["`", ran(), "`"] == 0))',
    "I(z + 0*(['`', ran(), '`'] == 0)) ~ x",
    "center(ran()) ~ x",
    "I(ran()()) ~ x",
    "{scale(ran())} ~ x",
]


@pytest.mark.parametrize("formula", HIDDEN_CALLS)
def test_a_hidden_call_is_refused_and_does_not_run(formula):
    with sentinel() as calls, pytest.raises(ValueError, match="not one of its functions"):
        sb.fit(formula, DATA, ["x", "y"], field="exponential", priors=KNOWN, progress=False)
    assert not calls


@pytest.mark.parametrize("formula", [HIDDEN_CALLS[0], HIDDEN_CALLS[3]])
def test_a_hidden_call_in_a_saved_fit_does_not_run(formula, fit_known, tmp_path):
    fit = fit_known("z ~ x")
    object.__setattr__(fit._model.inputs.spec, "formula", formula)
    fit.save(tmp_path / "fit.nc")
    with sentinel() as calls, pytest.raises(ValueError, match="calls 'ran'"):
        sb.load(tmp_path / "fit.nc")
    assert not calls


WRAPPERS = [
    *("I(@)", "{@}", "center(@)", "log(@)", "C(@)", "C(soil, @)", "bs(x, df=@)", "Q(@)", "x + 0*@"),
    *("(['`', @, '`'] == 0)", '(["`", @, "`"] == 0)', "('\\'', @)", '("Q(\'", @, "\')")', "`@`"),
    *("'@'", "f'{@}'", "'''@'''", "(@).real", "(@)[0]", "(@)()", "(lambda: @)", "[@ for _ in x]"),
    *("(w := @)", "x if @ else w", "x^@", "-@", "scale(x, _state=@)", "log(*@)", "log(**@)"),
    *("(x #`\n, @, #`\nw)", "np.log(@)", "poly(@, 2)", "where(wet, @, 0)", "(@ > 1)"),
]
SCRAPS = [*"`'\"\\()[]{}#\n\0~|^:,.%= ", "ran()", "x", "1", "not ", "yield", "Q(", "np."]


@st.composite
def hostile_formulas(draw):
    text = draw(st.sampled_from(["ran()", "ran()", "\uff52an()", "x", "use", "2", "None"]))
    for wrapper in draw(st.lists(st.sampled_from(WRAPPERS), max_size=4)):
        text = wrapper.replace("@", text)
    formula = draw(st.sampled_from(["z ~ I(@)", "z ~ @", "I(@) ~ x", "@ ~ x"])).replace("@", text)
    for scrap in draw(st.lists(st.sampled_from(SCRAPS), max_size=2)):
        at = draw(st.integers(0, len(formula)))
        formula = formula[:at] + scrap + formula[at:]
    return formula


@settings(max_examples=1500)
@given(hostile_formulas())
def test_any_text_gives_a_design_or_a_value_error_and_runs_nothing(formula):
    with sentinel() as calls, contextlib.suppress(ValueError):
        assert np.isfinite(Design(formula, DATA).matrix).all()
    assert not calls


def test_formulaic_is_never_left_to_evaluate_text(monkeypatch):
    texts = []
    for module in (formulaic.utils.stateful_transforms, formulaic.utils.variables):
        monkeypatch.setattr(module, "eval", lambda code, *_: texts.append(code), raising=False)
    design = Design("scale(log(z)) ~ bs(x, df=4) + C(soil, Sum):center(w)", DATA)
    assert design.at(DATA[:2]).shape == (2, 8)
    assert not texts


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(x + 2**2**11)", "too large"),
        ("I(x + (1 << 2000))", "too large"),
        ("I(use * 3)", "cannot be multiplied"),
        ("bs(x, knots=[1] * 2)", "cannot be multiplied"),
        ("poly(x, 100)", "more than the 60 rows"),
        ("I(" + "-" * 400 + "x)", "nested operations"),
        ("log(x, 10)", "use log10 or log2"),
        ("sqrt(x, out=w)", "option out"),
        ("scale(x, _state=None)", "option _state"),
        ("I(x / (x @ x))", "column cannot stand"),
        ("scale(x, center=w)", "column cannot stand"),
        ("C(use, Treatment(wood))", "in quotes if it is a label"),
        ("I(1 < x < 2)", "join them with &"),
        ("I(x > 1 and w > 1)", "join them with &"),
        ("cr(x, df=4)", "constraints='center'"),
    ],
    ids=lambda text: text[:30],
)
def test_a_term_that_cannot_work_is_refused_with_the_cause(term, message):
    with pytest.raises(ValueError, match=message):
        Design(f"z ~ {term}", DATA)


def test_a_row_is_predicted_alike_alone_with_others_and_after_loading(fit_known, tmp_path):
    fit = fit_known("z ~ I(center(w)*center(w))")
    fit.save(tmp_path / "fit.nc")
    together = means(fit, DATA)[0]
    for each in (fit, sb.load(tmp_path / "fit.nc")):
        np.testing.assert_allclose(means(each, DATA[:1]), together, rtol=1e-8)


def test_repeated_and_nested_transforms_keep_the_fitted_constants():
    design = Design("z ~ 0 + I(scale(center(w)*center(w)) * center(w))", DATA)
    square = (DATA["w"] - DATA["w"].mean()) ** 2
    gap = 2.5 - DATA["w"].mean()
    expected = (gap**2 - square.mean()) / square.std() * gap
    np.testing.assert_allclose(design.at(pd.DataFrame({"w": [2.5]})), [[expected]])


NUMBERS = st.recursive(
    st.sampled_from(["w", "depth", "`Zn (mg/kg)`", "center(w)", "scale(`Zn (mg/kg)`)"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                *("center({0})", "scale({0})", "standardize({0})", "tanh({0})", "({0} + {1})"),
                *("({0} * {0})", "({0} * {1})", "where(wet, {0}, {1})", "({0} * (grade > 'low'))"),
            ]
        ),
        inner,
        inner,
    ),
    max_leaves=4,
)
FACTORS = st.builds(
    str.format,
    st.sampled_from(
        [
            *("I({})", "poly({}, 2)", "bs({}, df=4)", "cr({}, df=3, constraints='center')"),
            *("cc({}, df=3, constraints='center')", "scale(poly({}, 2))", "use:I({})"),
            *("C(center({}) > 0)", "C(sign(scale({})), contr.sum)", "C(soil, contr.poly):I({})"),
        ]
    ),
    NUMBERS,
)


@settings(max_examples=150)
@given(
    FACTORS,
    st.sampled_from(["", "+ zone", "* x", "- 1"]),
    st.sets(st.integers(0, 59), min_size=1, max_size=3),
)
@example("I(center(w) * center(w))", "", {0})
def test_a_design_rebuilt_on_a_few_fitted_rows_is_the_fitted_one(factor, rest, rows):
    design, rows = Design(f"z ~ {factor} {rest}", DATA), list(rows)
    with no_warning():
        rebuilt = design.at(DATA.iloc[rows])
    np.testing.assert_allclose(rebuilt, design.matrix[rows], rtol=1e-9, atol=1e-9)


def test_a_new_category_of_an_expression_is_refused_at_a_target(fit_known):
    with pytest.raises(ValueError, match=r"C\(floor\(x\)\) has the category 7.0, which no fitted"):
        means(fit_known("z ~ C(floor(x))"), DATA[:1].assign(x=7.5))


@pytest.mark.parametrize(
    ("term", "target"),
    [
        ("C(floor(sqrt(x)))", {"x": -1.0}),
        ("C(soil + 1)", {"soil": 9}),
        ("C(soil)", {"soil": 2.5}),
        ("C(data=soil)", {"soil": 9}),
        ("Q('use')", {"use": "lake"}),
        ("I(use + 's'):w", {"use": "lake"}),
        ("I(grade > 'low')", {"grade": "top"}),
        ("I(use == 'wood')", {"use": 1}),
    ],
)
def test_every_kind_of_new_category_is_refused(term, target):
    with pytest.raises(ValueError, match="which no fitted row has"):
        Design(f"z ~ {term}", DATA).at(DATA[:2].assign(**target))


@pytest.mark.parametrize(
    ("term", "types"),
    [
        ("zone", {"zone": float}),
        ("zone:w", {"zone": int}),
        ("I(grade > 'low')", {"grade": str}),
        ("wet", {"wet": object}),
        ("I(~wet)", {"wet": int}),
    ],
)
def test_targets_may_hold_the_same_values_in_another_type(term, types):
    design = Design(f"z ~ {term}", DATA)
    np.testing.assert_array_equal(design.at(DATA.astype(types)), design.matrix)


def test_rows_in_no_category_get_a_notice():
    with no_warning():
        design = Design("z ~ C(soil, levels=[1, 2])", DATA)
    (notice,) = design.notices
    assert f"puts {(DATA['soil'] == 3).sum()} rows in none of its categories" in notice


@pytest.mark.parametrize("left", ["log(yield)", "log(`yield`)"])
def test_a_keyword_names_the_response(left, fit_known, tmp_path):
    fit_known(f"{left} ~ w").save(tmp_path / "fit.nc")
    result = sb.load(tmp_path / "fit.nc").predict(DATA[:3], original_scale=True, progress=False)
    plain = fit_known("log(z) ~ w", DATA.assign(z=DATA["yield"]))
    assert result.attrs["response"] == "yield"
    np.testing.assert_allclose(result["mean"], means(plain, DATA[:3], original_scale=True))


@pytest.mark.parametrize("name", AWKWARD)
def test_any_name_works_inside_and_outside_a_call(name):
    is_one_word = not set(name) & set(" '~^")
    for spelt in [f"`{name}`", *([name] if is_one_word else [])]:
        design = Design(f"sqrt({spelt}) ~ 0 + {spelt} + np.log(2*{spelt}) + log(w):C(wet)", DATA)
        np.testing.assert_array_equal(design.response, np.sqrt(DATA[name]))
        np.testing.assert_array_equal(design.matrix[:, :2].T, [DATA[name], np.log(2 * DATA[name])])
        assert design.transform.original == name


def test_a_column_named_like_a_number_is_not_the_intercept():
    bands = DATA.rename(columns={"w": "1"})
    with pytest.raises(ValueError, match=r"Write the column as Q\('1'\)"):
        Design("z ~ `1`", bands)
    np.testing.assert_array_equal(Design("z ~ Q('1')", bands).matrix[:, 1], DATA["w"])


@pytest.mark.parametrize("contrast", ["Treatment", "Sum", "Helmert", "Diff", "Poly"])
@pytest.mark.parametrize("option", ["", "contrasts="])
def test_a_contrast_may_be_given_bare(contrast, option):
    design = Design(f"z ~ C(soil, {option}{contrast})", DATA)
    expected = formulaic.model_matrix(f"C(soil, contr.{contrast.lower()})", DATA[["soil"]])
    np.testing.assert_array_equal(design.matrix, expected)
    assert design.covariates == ["soil"]


def test_where_may_give_labels():
    design = Design("z ~ where(x > 1, 'far', 'near')", DATA)
    np.testing.assert_array_equal(design.at(DATA)[:, 1], DATA["x"] <= 1)


X, W = DATA["x"], DATA["w"]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x^2)", X**2),
        ("I(1 + 3*x^2/w)", 1 + 3 * X**2 / W),
        ("I(-x^-2)", -(X**-2)),
        ("I(2^x^2)", 2 ** (X**2)),
        ("sqrt(x^2 + w^2)", np.hypot(X, W)),
        ("I(x / (10^3))", X / 1000),
        ("I((x > 1)^2)", X > 1),
        ("I(((x > 1) ^ (w > 1)) * x^2)", ((X > 1) != (W > 1)) * X**2),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_caret_inside_a_call_is_a_power(term, expected):
    np.testing.assert_allclose(Design(f"z ~ 0 + {term}", DATA).matrix[:, 0], expected)


def test_a_power_on_the_left_is_undone():
    design = Design("I(z^0.5) ~ 1", DATA)
    np.testing.assert_allclose(design.transform.inverse(design.response), DATA["z"])


def test_a_caret_on_a_lone_term_gets_a_notice():
    (notice,) = Design("z ~ depth + depth^2", DATA).notices
    assert "write I(depth^2)" in notice
    assert not Design("z ~ (depth + w)^2", DATA).notices


def test_targets_beyond_a_spline_give_a_map_and_a_warning(fit_known):
    fit = fit_known("z ~ bs(depth, df=4)")
    ends = DATA["depth"].min(), DATA["depth"].max()
    with pytest.warns(sb.SpartanWarning, match=r"beyond the range of bs\(depth, df=4\)") as caught:
        beyond = means(fit, DATA[:3].assign(depth=[-5, 1, 50]))
    assert len(caught) == 1
    with no_warning():
        within = means(fit, DATA[:3].assign(depth=[ends[0], 1, ends[1]]))
    np.testing.assert_allclose(beyond, within)


def test_targets_far_beyond_a_smooth_give_a_warning_but_held_out_rows_do_not(fit_known):
    data = DATA.assign(depth=np.linspace(0, 10, len(DATA)) + 10 * (DATA.index == len(DATA) - 1))
    fit = fit_known("z ~ s(depth, k=4)", data)
    for depth, part in ((-2.1, None), (22.1, "s(depth, k=4)")):
        with pytest.warns(sb.SpartanWarning, match=r"s\(depth, k=4\), .* from 0 to 20") as caught:
            means(fit, data[:2].assign(depth=[depth, 1]), part=part)
        assert len(caught) == 1
    with no_warning():
        means(fit, data[:2].assign(depth=[-1.9, 21.9]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit.cross_validate("kfold", folds=2)
    assert not [each for each in caught if "beyond" in str(each.message)]


def test_a_spline_can_be_cross_validated(fit_known):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.SpartanWarning)
        checked = fit_known("z ~ bs(depth, df=4)").cross_validate("kfold", folds=2)
    assert len(checked.pointwise) == len(DATA)
    assert np.isfinite(checked.pointwise["mean"]).all()


def test_a_spline_extends_as_asked_without_a_warning():
    design = Design("z ~ 0 + bs(x, knots=[1], extrapolation='extend')", DATA)
    basis = BSpline([X.min()] * 4 + [1] + [X.max()] * 4, np.eye(5), 3)
    with no_warning():
        found = design.at(pd.DataFrame({"x": [-1.0, 4.0]}))
    np.testing.assert_allclose(found, basis([-1, 4])[:, 1:])


@pytest.mark.parametrize("term", ["cr(x, df=4)", "cs(x, df=4)", "cc(x, df=4)"])
def test_the_other_splines_warn_and_keep_their_values(term):
    design, targets = Design(f"z ~ 0 + {term}", DATA), pd.DataFrame({"x": [-1.0, 4.0]})
    with pytest.warns(sb.SpartanWarning, match="beyond the range"):
        found = design.at(targets)
    spec = formulaic.model_matrix(f"0 + {term}", DATA[["x"]]).model_spec
    np.testing.assert_allclose(found, spec.get_model_matrix(targets))
    with no_warning():
        design.at(targets, warn_beyond=False)


def test_a_cyclic_spline_with_a_stated_period_wraps_without_a_warning():
    design = Design("z ~ 0 + cc(x, df=4, lower_bound=0, upper_bound=3)", DATA)
    with no_warning():
        np.testing.assert_allclose(design.at(DATA.assign(x=X + 3)), design.matrix, atol=1e-12)


# A saved fit rebuilds its design from the formula, so these must never change.
SETTLED = [
    *("1", "0 + x", "x*use - 1", "use/x", "x %in% use", "(x + w + wet)^2", "[x + w]:use", "2:x"),
    *("use*zone - use", "grade + wet", "{x+w}", "`Zn (mg/kg)` + yield + soil.ph + 2m_temp"),
    *("log( `Zn (mg/kg)` )", "log(`w` + w)", 'log(Q("Zn (mg/kg)"))', "np.sin(2*np.pi*x)"),
    *("I(x*1e-3+.5)", "I(x//1) + I(x%1)", "I(use=='wood')", "I(grade>'low')", "I(~wet)"),
    *("I((x>1)^(w>1))", "I(wet^flat)", "I((x>1)^(w>1)&wet)", "I(1*(x>1)^wet)", "C(x>1)"),
    *("C(soil)*w", "C(np.floor(x))", "C(soil, levels=[3,2,1])", 'C(use, Treatment("wood"))'),
    *("C(use, contr.sum)*x", "C(soil, Helmert(scale=True))", "C(soil, [[1,0],[0,1],[2,5]])"),
    *("scale(x, ddof=0):use", "standardize(x)", "poly(x, 3)", "poly(x, 2, raw=True)"),
    *("scale(poly(x, 2))", "bs(x, df=5, include_intercept=True)", "bs(x, knots=(1,), degree=2)"),
    *("cr(x, df=3, constraints='center')", "np.clip(x, 1, 2)", "np.where(wet, x, w)"),
]


@pytest.mark.parametrize("right", SETTLED)
def test_terms_and_matrix_are_those_of_formulaic(right):
    data = DATA.drop(columns=["C", "log", "np"])
    design, expected = Design(f"z ~ {right}", data), formulaic.model_matrix(right, data, context={})
    assert design.terms == list(expected.columns)
    np.testing.assert_array_equal(design.matrix, expected.astype(float))
    assert not design.notices


@pytest.mark.parametrize(
    ("right", "last"),
    [
        ("log(soil.ph)", "log(`soil.ph`)"),
        ("C(Q('soil'))", "C(Q('soil'))[T.3.0]"),
        ("C(SOIL) + C(SOIL*2):w", "C(SOIL * 2)[6]:w"),
    ],
)
def test_our_own_spellings_of_terms_stay(right, last):
    assert Design(f"z ~ {right}", DATA).terms[-1] == last
