import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

import xfrk
from tests import made
from tests.dense import assert_close
from xfrk.core.trend.formula import Trend


@pytest.mark.parametrize(
    "formula",
    [
        "a + b",
        "a * b",
        "bs(a, df=5) + b",
        "bs(a, df=4, degree=2)",
        "bs(a, knots=[0.4])",
        "poly(a, 3)",
        "np.log(a) + I(b**2)",
        "C(k) * a",
        "a:kind",
        "kind + scale(b)",
    ],
)
def test_a_formula_spans_what_formulaic_builds(formula):
    a, b = np.random.default_rng(0).random((2, 60))
    columns = {"a": a, "b": b, "k": np.arange(60.0) % 3, "kind": np.array(["u", "v"] * 30, object)}
    trend = Trend.parse(formula).learn(columns)
    ours, theirs = (
        trend.matrix(columns, 60),
        np.asarray(model_matrix(formula, pd.DataFrame(columns)), float),
    )
    assert ours.shape == theirs.shape == (60, len(trend.names()))
    assert_close(ours @ np.linalg.lstsq(ours, theirs)[0], theirs)


def test_a_natural_spline_has_the_degrees_of_freedom_asked_for_and_holds_a_line():
    a = np.linspace(0, 1, 50) ** 2
    x = Trend.parse("cr(a, df=4)").learn({"a": a}).matrix({"a": a}, 50)
    assert np.linalg.matrix_rank(x) == x.shape[1] == 5
    assert_close(x @ np.linalg.lstsq(x, a)[0], a)


@pytest.mark.parametrize(
    "formula",
    [
        "__import__('pathlib').Path('touched').touch()",
        "I(open('touched', 'w'))",
        "{open('touched', 'w')}",
        "bs(h, df=open('touched', 'w'))",
        "I(h.__class__)",
        "np.save('touched', h)",
        "I([x for x in h])",
    ],
)
def test_text_in_a_formula_is_never_executed(formula, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(xfrk.InputError, match="trend"):
        made.points().frk.fit("z", trend=formula)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("h - 1", "intercept"),
        ("z ~ h", "right-hand side"),
        ("h +", "cannot be read"),
        ("log(h - 0.5)", "not finite"),
        ("height", "'height'.*it has"),
    ],
)
def test_a_bad_formula_is_refused(formula, message):
    with pytest.raises(xfrk.InputError, match=message):
        made.points().frk.fit("z", trend=formula)


def test_a_list_may_name_any_variable():
    ds = made.points().rename(h="height (m)")
    listed, quoted = ds.frk.fit("z", trend=["height (m)"]), ds.frk.fit("z", trend="`height (m)`")
    assert listed.coefficients.identical(quoted.coefficients)
    assert listed.coefficients.estimate.sel(term="height (m)") == pytest.approx(2, abs=0.2)


@pytest.mark.filterwarnings("ignore:.*far outside")
def test_a_spline_is_held_level_outside_its_fitted_range():
    ds = made.points()
    model, place = ds.frk.fit("z", trend="bs(h, df=5)"), ds.isel(p=[0])
    wild, edge = (model.predict(place.assign(h=("p", [h]))) for h in (1e4, float(ds.h.max())))
    assert wild.equals(edge)


def test_an_unseen_category_is_named():
    ds = made.points()
    ds["soil"] = ("p", np.where(ds.h > 0.5, "clay", "sand"))
    model = ds.frk.fit("z", trend="soil")
    assert model.coefficients.estimate.sel(term="soil[sand]") == pytest.approx(-1, abs=0.2)
    with pytest.raises(xfrk.InputError, match="peat"):
        model.predict(ds.assign(soil=("p", ["peat"] * 150)))
