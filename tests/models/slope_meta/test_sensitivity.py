"""The table of checks for selective publication."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_synth as sy
from tests.models.slope_meta.reviews import BCG, SMOKING, close
from tests.support import refused

ROWS = ["main", "fixed", "PET", "PEESE", "selection", "trim and fill"]


def sensitivity(table, method="reml", **keywords):
    return sy.SlopeMeta(table, **keywords).fit(method).sensitivity()


def figures(table):
    return table[["coef", "se", "ci_lower", "ci_upper"]]


def test_a_harm_equals_metafor():
    table = sensitivity(SMOKING)
    expected = [
        [0.218895, 0.049396, 0.122081, 0.315708],  # f <- rma(coef, var)
        [0.185768, 0.037304, 0.112653, 0.258883],  # rma(coef, var, method = "FE")
        [0.005033, 0.085906, -0.169366, 0.179431],  # lm(coef ~ sqrt(var), weights = 1 / var)
        [0.120086, 0.051904, 0.014714, 0.225457],  # lm(coef ~ var, weights = 1 / var)
        # selmodel(rma(coef, var, method = "ML"), "stepfun", steps = 0.025)
        [0.194408, 0.079784, 0.038035, 0.350781],
        [0.174477, 0.048432, 0.079553, 0.269401],  # trimfill(f)
    ]
    assert list(table.index) == ROWS
    close(figures(table), expected)
    assert "7 studies added on the left" in table.note["trim and fill"]


@pytest.mark.parametrize(
    ("method", "filled"),
    [
        ("reml", [-0.657076, 0.178532]),  # trimfill(rma(coef, var))
        ("fixed", [-0.290863, 0.038263]),  # the same with method = "FE"
        ("mm", [-0.656069, 0.173475]),  # and "DL"
    ],
)
def test_a_benefit_equals_metafor(method, filled):
    table = sensitivity(BCG, method)
    # selmodel(rma(coef, var, method = "ML"), "stepfun", steps = 0.025, alternative = "less")
    close(figures(table).loc[ROWS[4:], ["coef", "se"]], [[-0.620548, 0.261332], filled])
    assert "significantly negative" in table.note["selection"]


def test_moderators_stay_in_the_model():
    table = sensitivity(SMOKING, moderators="~ I(year - 1990)")
    # lm(coef ~ I(year - 1990) + sqrt(var), weights = 1 / var), and selmodel of rma with mods.
    expected = [[0.007177, 0.088632, -0.172945, 0.1873], [0.189972, 0.077576, 0.037925, 0.342018]]
    close(figures(table).loc[["PET", "selection"]], expected)
    assert np.isnan(table.coef["trim and fill"])
    assert "no moderators" in table.note["trim and fill"]
    with refused("no intercept"):
        sensitivity(BCG, moderators="~ 0 + alloc")


def test_the_selection_model_finds_the_higher_of_two_maxima():
    # selmodel(rma(coef, var, mods = ~ ablat + alloc, method = "ML"), "stepfun", steps = 0.025,
    # alternative = "less") ends at 0.4489, with logLik -6.837. It reaches this, with -6.731, from
    # control = list(tau2.init = 1e-4, beta.init = c(0.6, -0.03, -0.2, 0.2)).
    table = sensitivity(BCG, moderators="~ ablat + alloc")
    close(figures(table).loc["selection"].iloc[:2], [0.595975, 0.149274])


def test_nested_estimates_are_clustered_or_refused():
    effects = sy.datasets.load("assink_recidivism")
    table = sensitivity(effects)
    pet = sy.SlopeMeta(effects.assign(root=effects["var"] ** 0.5), moderators="~ root").fit("wls")
    assert pet.cov_type == "CR2"
    close(figures(table).loc["PET"], [pet.params["d"], pet.bse["d"], *pet.conf_int().loc["d"]])
    assert table.coef[ROWS[4:]].isna().all()
    assert table.note[ROWS[4:]].str.contains("nested").all()


@pytest.mark.parametrize(
    ("coef", "se", "lacking", "reason"),
    [
        ([0.1, 0.5], [0.1, 0.2], ROWS[2:], "and has 2"),
        ([0.1, 0.5, 0.2, 0.9], [0.2] * 4, ["PET", "PEESE", "trim and fill"], "all equal"),
        ([0.7, 0.5, 0.9, 1.4], [0.1, 0.2, 0.2, 0.3], ["selection"], "Every estimate"),
        ([0.1, 0.2, -0.1, 0.4], [0.1, 0.2, 0.2, 0.3], ["selection"], "No estimate"),
    ],
)
def test_a_row_that_cannot_be_had_gives_its_reason(coef, se, lacking, reason):
    table = sensitivity(
        pd.DataFrame({"study": range(len(se)), "term": "x", "coef": coef, "se": se})
    )
    assert list(table.index[table.coef.isna()]) == lacking
    assert table.note[lacking].str.contains(reason).all()
    assert table.note.drop(ROWS[:2] + lacking).str.contains("Unreliable").all()


@pytest.mark.parametrize("unit", [1e-4, -1e3])
def test_order_units_and_sign_do_not_matter(unit):
    other = SMOKING.sample(frac=1, random_state=0)
    other = other.assign(coef=unit * other.coef, var=unit**2 * other["var"], term="other")
    table = sensitivity(other)[["coef", "se"]] / [unit, abs(unit)]
    assert_allclose(table, sensitivity(SMOKING)[["coef", "se"]], rtol=1e-5)


def test_one_term_of_several():
    res = sy.SlopeMeta(pd.concat([SMOKING, BCG])[["study", "term", "coef", "var"]]).fit()
    table = res.sensitivity("vaccine")
    close(table.coef["main"], res.params["vaccine"])
    close(figures(table)[1:], figures(sensitivity(BCG))[1:])
    with refused("Give term", "'vaccine'"):
        res.sensitivity()
