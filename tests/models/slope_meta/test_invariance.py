"""Order, labels and units do not change the answer."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sm_synth as sy
from tests.support import noted, random_studies

TERMS = ["Intercept", "a", "b"]
OPTIONS = [
    {"method": "fixed"},
    {"method": "wls"},
    {"method": "pooled_mse"},
    {"method": "ml", "cov_type": "observed"},
    {"method": "reml", "cov_type": "CR2"},
    {"method": "reml", "structure": "diagonal"},
    {"method": "mm", "structure": "diagonal"},
    {"method": "riley"},
]
seeds = st.integers(0, 10_000)
few = settings(max_examples=6)


def table_for(options, seed):
    return random_studies(seed, k=30 if options["method"] == "riley" else 12)


def assert_same(res, base, scale=(1, 1, 1)):
    scale, se = np.asarray(scale), base.bse[TERMS].to_numpy()
    assert res.converged
    assert_allclose(res.params[TERMS] / scale / se, base.params[TERMS] / se, atol=1e-5)
    assert_allclose(res.bse[TERMS] / scale, se, rtol=1e-5)
    assert_allclose(res.pvalues[TERMS], base.pvalues[TERMS], atol=1e-6)
    assert_allclose(res.cov_re.loc[TERMS, TERMS] / np.outer(scale, scale), base.cov_re, atol=1e-5)
    assert_allclose(res.i2[TERMS], base.i2)
    own = res.study_params.loc[base.study_params.index, TERMS] / scale
    assert_allclose(own, base.study_params, atol=1e-5)
    for test in ("qe", "qe_slopes", "qb", "qb_slopes"):
        assert_allclose(getattr(res, test).statistic, getattr(base, test).statistic, rtol=1e-5)


def rescaled(table, scale):
    table, by_row = table.copy(), table.term.map(dict(zip(TERMS, scale, strict=True)))
    table[["coef", "se"]] = table[["coef", "se"]].mul(by_row, axis=0)
    for term, factor in zip(TERMS, scale, strict=True):
        table[f"cov[{term}]"] *= by_row * factor
    return table


@pytest.mark.parametrize("options", [*OPTIONS, {"method": "mm"}], ids=str)
@few
@given(seed=seeds)
def test_the_order_of_rows_columns_and_terms(options, seed):
    # Study10 sorts before Study2, so anything matched by position would show.
    table = table_for(options, seed)
    mixed = table.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    base = sy.SlopeMeta.from_formula("y ~ a + b", table).fit(**options)
    assert_same(sy.SlopeMeta.from_formula("y ~ b + a", mixed).fit(**options), base)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@few
@given(seed=seeds, powers=st.tuples(*[st.sampled_from([-6, -2, 0, 4])] * 3))
def test_units(options, seed, powers):
    table, scale = table_for(options, seed), 10.0 ** np.array(powers)
    base = sy.SlopeMeta(table).fit(**options)
    assert_same(sy.SlopeMeta(rescaled(table, scale)).fit(**options), base, scale)


@pytest.mark.parametrize("options", [*OPTIONS, {"method": "mm"}], ids=str)
def test_tiny_slopes_beside_a_huge_intercept(options, hsb):
    table = hsb.replace({"term": {"ses": "a", "minority": "b"}}).drop(columns="formula")
    table = sy.read_studies(
        table.rename(columns={"cov[ses]": "cov[a]", "cov[minority]": "cov[b]"})
    ).to_frame()
    if options == {"method": "mm"}:
        table = random_studies(0, k=40, tau=1.0)  # its solution needs no repair
    scale = [1e4, 1e-6, 1e-6]
    base = sy.SlopeMeta(table).fit(**options)
    assert_same(sy.SlopeMeta(rescaled(table, scale)).fit(**options), base, scale)


def test_the_moment_estimator_says_when_units_matter():
    # Setting an eigenvalue to zero is the published rule, and it is not free of units.
    table = random_studies(0, k=5, tau=0.2)
    base, other = (sy.SlopeMeta(t).fit("mm") for t in (table, rescaled(table, [1, 100, 1])))
    assert abs(other.bse["Intercept"] / base.bse["Intercept"] - 1) > 1e-3
    assert noted(base, "depends on the terms' units")


@few
@given(seed=seeds, names=st.permutations(["007", "NA", "é", *"abcdefghi"]))
def test_the_names_of_studies_and_terms(seed, names):
    table = random_studies(seed)
    renamed = table.replace({"study": dict(zip(table.study.unique(), names, strict=True))})
    renamed = renamed.replace({"term": {"Intercept": "_cons", "a": "Dose Rate"}})
    renamed = renamed.rename(columns={"cov[a]": "cov[Dose Rate]"})
    res = sy.SlopeMeta.from_formula("y ~ Q('dose rate') + b", renamed).fit()
    assert_allclose(res.params, sy.SlopeMeta(table).fit().params, rtol=1e-8)
    assert list(res.study_params.index) == list(names)


def test_moving_the_origin_of_a_predictor_changes_no_prediction():
    # A predictor such as calendar year makes the intercept and slope all but collinear.
    studies = sy.read_studies(random_studies(7, gaps=0))
    move = np.array([[1, -2000, 0], [0, 1, 0], [0, 0, 1]])
    moved = [
        sy.Study(
            s.name,
            dict(zip(TERMS, move @ s.params, strict=True)),
            cov=move @ s.cov.to_numpy() @ move.T,
        )
        for s in studies
    ]
    base = sy.SlopeMeta(studies).fit().predict({"a": 1, "b": 1}, se=True)
    assert_allclose(
        sy.SlopeMeta(moved).fit().predict({"a": 2001, "b": 1}, se=True), base, rtol=1e-5
    )
