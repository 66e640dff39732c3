"""How a formula's special terms and offsets are read."""

import builtins
import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spartan_bayes.model.formula.design import Design
from spartan_bayes.model.formula.specials import name_of
from tests.model.term_setup import build_terms

RNG = np.random.default_rng(0)
NUMBERS = ["z", "x", "w", "area", "s", "vary", "offset", "a | b"]
DATA = pd.DataFrame({name: RNG.uniform(1, 2, 30) for name in NUMBERS}).assign(
    g=np.arange(30) % 3, h=RNG.choice(["a", "b"], 30), soil=np.arange(30) // 10
)


def design_of(right, table=DATA):
    return Design(f"z ~ {right}", table, calls={"s": False, "vary": True})


def test_calls_keep_their_order_arguments_and_options():
    design = design_of("vary(w,field='a,b') + x + (1|g) + s(log(x) , k = 8, period=2*np.pi,)")
    vary, bar, smooth = design.specials
    assert (vary.function, vary.label, vary.options) == (
        "vary",
        "vary(w, field='a,b')",
        {"field": "a,b"},
    )
    assert (bar.function, bar.label) == ("|", "(1 | g)")
    assert [each.label for each in smooth.arguments] == ["log(x)"]
    assert smooth.options == {"k": 8, "period": 2 * np.pi}
    assert design.terms == ["Intercept", "w", "x"]


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("w + vary(w)", ["Intercept", "w"]),
        ("vary(`a | b`) + `a | b` - 1", ["a | b"]),
        ("vary(log(w)) + log( w )", ["Intercept", "log(w)"]),
        ("vary(w) - w", ["Intercept"]),
        ("0 + s(x)", []),
        ("s + vary + offset + s(s) + offset(offset)", ["Intercept", "s", "vary", "offset"]),
        ("I((x > 1.5) | (w > 1.5))", ["Intercept", "I((x > 1.5) | (w > 1.5))"]),
    ],
)
def test_the_fixed_part(right, terms):
    assert design_of(right).terms == terms


@pytest.mark.parametrize(
    ("right", "bars"),
    [
        ("(1|g)", {"(1 | g)": (["Intercept"], ["g"], True)}),
        ("(w | g)", {"(w | g)": (["Intercept", "w"], ["g"], True)}),
        ("(1+w||g)", {"(1 + w || g)": (["Intercept", "w"], ["g"], False)}),
        ("(w - 1 | g:h)", {"(0 + w | g:h)": (["w"], ["g", "h"], True)}),
        ("(0 + h*w | g)", {"(0 + h + w + h:w | g)": (["h", "w", "h:w"], ["g"], True)}),
        (
            "(0 + `a | b` | floor(x))",
            {"(0 + `a | b` | floor(x))": (["a | b"], ["floor(x)"], True)},
        ),
        (
            "(1 | g/h)",
            {
                "(1 | g)": (["Intercept"], ["g"], True),
                "(1 | g:h)": (["Intercept"], ["g", "h"], True),
            },
        ),
    ],
)
def test_bars_are_read_as_in_lme4(right, bars):
    design = design_of(right)
    assert design.terms == ["Intercept"]
    assert bars == {
        bar.label: (
            list(map(name_of, bar.terms)),
            [f.label for f in bar.factors],
            bar.is_correlated,
        )
        for bar in design.specials
    }


def test_offsets_add_up():
    design = design_of("x + offset(log(area)) + offset(-w)")
    assert design.offset_labels == ["offset(log(area))", "offset(-w)"] and not design.specials
    np.testing.assert_allclose(design.offset, np.log(DATA["area"]) - DATA["w"])
    targets = pd.DataFrame({"area": [1.0, np.nan], "w": 2})
    np.testing.assert_array_equal(design.offset_at(targets), [-2, np.nan])
    with pytest.raises(ValueError, match=r"term offset\(-w\).*column 'w'"):
        design.offset_at(targets[["area"]])
    assert design_of("x").offset.tolist() == [0] * 30
    assert design_of("x").offset_at(targets).tolist() == [0, 0]


def test_a_row_that_misses_any_cell_is_left_out():
    table = DATA.copy()
    for row, name in enumerate(["x", "h", "w", "area"]):
        table.loc[row, name] = None
    design = design_of("s + s(x) + (w | h) + offset(area)", table)
    assert design.rows.tolist() == list(range(4, 30)) and len(design.offset) == 26
    assert "a covariate is missing: row 0, 1, 2, 3." in design.notices[0]
    assert design.covariates == ["s", "area", "x", "w", "h"]
    assert design.fixed_columns == ["s", "area"]
    np.testing.assert_array_equal(design.at(table[["s"]])[4:], design.matrix)


def test_each_term_knows_its_columns():
    design = design_of("x:h + sqrt(w) + C(soil) + C(g) + g:w + C(s > 1.5) + offset(area)")
    assert {name: design.terms[at] for name, at in design.term_slices.items()} == {
        "Intercept": ["Intercept"],
        "sqrt(w)": ["sqrt(w)"],
        "C(soil)": ["C(soil)[T.1]", "C(soil)[T.2]"],
        "C(g)": ["C(g)[T.1]", "C(g)[T.2]"],
        "C(s > 1.5)": ["C(s > 1.5)[T.True]"],
        "x:h": ["x:h[a]", "x:h[b]"],
        "g:w": ["g:w"],
    }
    assert design.term_columns["x:h"] == ["x", "h"] and design.term_columns["Intercept"] == []
    assert set(design.amounts) == {"x", "w", "g", "s", "area"}


@pytest.mark.parametrize(
    ("right", "message"),
    [
        *((right, "interaction") for right in ("s(x):w", "w*vary(w)", "(1|g):w", "(s(x) + w)^2")),
        *((right, "interaction") for right in ("s(x)^2", "offset(w):x", "2:s(x)")),
        *((right, "inside a function") for right in ("log(s(x))", "I((1|g))", "(s(x) | g)")),
        *(
            (right, "subtracted")
            for right in ("w - s(x)", "w - (1|g)", "-offset(w)", "x - vary(w)")
        ),
        *((right, "twice") for right in ("s(x) + s( x )", "(1|g/h) + (1|h:g)", "(1|g) + (w|g)")),
        ("offset(w) + offset(w)", "twice"),
        ("s(x, k=4, k=5)", "gives k twice"),
        ("x + 1 | g", "bar without brackets"),
        *((right, "cannot be read") for right in ("(1 |)", "(| g)", "(1 | g | h)", "(1 | g")),
        ("(1 | (1 | g))", "cannot be read"),
        ("(1 | 1)", "needs columns after its bar"),
        ("(0 | g)", "nothing left of its bar"),
        *((right, "names no column") for right in ("s()", "s(k=3)", "offset(2)")),
        ("s(x, k=Sum())", "not a number or text"),
        ("offset(x, w)", "one expression"),
        ("offset(h)", "is a category"),
        ("offset(log(g))", r"offset\(log\(g\)\) is infinite or undefined in row 0"),
        ("(1 | station)", "column 'station'"),
        ("te(x, w)", "use one of: .* offset, .* s, .* vary"),
    ],
)
def test_a_misplaced_term_is_refused_with_the_cause(right, message):
    with pytest.raises(ValueError, match=message):
        design_of(right)


@pytest.mark.parametrize("left", ["s(z)", "z + (1 | g)", "offset(z)"])
def test_the_left_side_takes_no_special_term(left):
    with pytest.raises(ValueError, match="left side"):
        Design(f"{left} ~ x", DATA, calls={"s": False})


PLACES = ["s(@)", "s(x, k=@)", "s(x, period=@)", "offset(@)", "(@ | g)", "(1 | @)", "(@ || g/h)"]
PLACES += ["I(@)", "C(@)", "{@}", "@ + w", "-@", "[@]", "'@'", "`@`"]
SCRAPS = [*"`'\"()[]{}|~^:/,=-01 ", "ran()", "s(", "x"]


@settings(max_examples=600)
@given(
    st.sampled_from(["ran()", "x", "h", "g", "5", "None"]),
    st.lists(st.sampled_from(PLACES), min_size=1, max_size=3),
    st.lists(st.tuples(st.integers(0, 20), st.sampled_from(SCRAPS)), max_size=2),
)
def test_any_text_gives_terms_or_a_value_error_and_runs_nothing(text, places, scraps):
    for place in places:
        text = place.replace("@", text)
    for at, scrap in scraps:
        text = text[:at] + scrap + text[at:]
    calls = []
    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(ValueError):
        patch.setattr(builtins, "ran", lambda *_: calls.append(1) or 0, raising=False)
        for term in build_terms(f"z ~ {text}", DATA):
            assert np.isfinite(term.fitted.weights).all()
    assert not calls
