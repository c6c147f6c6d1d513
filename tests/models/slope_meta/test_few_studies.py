"""Knapp and Hartung's standard errors, and prediction intervals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sm_synth as sy
from tests.base.cases import diabetes
from tests.support import FIVE, noted, refused

TABLE = pd.DataFrame(
    {"study": list("ABCDE"), "term": "d", "coef": FIVE[0], "se": FIVE[1], "x": [3, 1, 4, 2, 2]}
)


# metafor 3.8-1: b, se, pval and ci.lb of rma(coef, sei = se, test = "knha", method = ...)
@pytest.mark.parametrize(
    ("method", "theirs"),
    [
        ("reml", [0.892746639, 0.123327788, 0.00193265478, 0.550333806]),
        ("ml", [0.872243446, 0.122460337, 0.00205382359, 0.532239043]),
        ("mm", [0.88863873, 0.123175649, 0.0019573701, 0.546648303]),
        ("fixed", [0.83698599, 0.12018939, 0.00223501571, 0.503286747]),
    ],
)
def test_kh_is_metafors(method, theirs):
    res = sy.SlopeMeta(TABLE).fit(method, cov_type="KH")
    assert_allclose([*res.params, *res.bse, *res.pvalues, res.conf_int()[0]["d"]], theirs, 1e-6)
    assert not noted(res, "too narrow")


def test_kh_with_a_moderator_is_metafors():
    res = sy.SlopeMeta(TABLE, moderators="~ x").fit(cov_type="KH")
    theirs = [0.274555186, 0.117231309, 0.162636757, 0.227324034]
    assert_allclose([*res.bse, *res.pvalues], theirs, rtol=1e-6)


def test_kh_says_when_it_narrows_the_intervals_or_cannot_work():
    assert noted(sy.SlopeMeta(TABLE.assign(se=2.0)).fit(cov_type="KH"), "shrinks", "0.14")
    with refused("exactly"):
        sy.SlopeMeta(TABLE.assign(coef=0.7)).fit(cov_type="KH")
    with refused("more reported coefficients"):
        sy.SlopeMeta(TABLE.head(1)).fit(cov_type="KH")


@pytest.mark.parametrize("cov_type", ["model", "KH"])
def test_pred_int_is_that_of_higgins_thompson_and_spiegelhalter(cov_type):
    res = sy.SlopeMeta(TABLE).fit(cov_type=cov_type)
    law = stats.t(5 - 2, res.params["d"], np.sqrt(res.bse["d"] ** 2 + res.cov_re.d["d"]))
    found = res.pred_int(0.1)
    assert [list(axis) for axis in found.axes] == [list(axis) for axis in res.conf_int().axes]
    assert_allclose(found.loc["d"], law.interval(0.9))


def test_pred_int_is_for_moderators_at_zero_and_needs_random_effects():
    model = sy.SlopeMeta.from_formula("y ~ 0 + d", TABLE, moderators="~ x")
    res = model.fit(cov_type="CR2")
    assert_allclose(res.pred_int().loc["d"], res.predict({"d": 1, "x": 0}, se=True).iloc[0, -2:])
    assert res.pred_int().loc["d@x"].isna().all()
    with refused("no prediction interval", "reml"):
        model.fit("fixed").pred_int()


def test_gnls_has_prediction_intervals_too():
    res = diabetes(method="reml")()
    sd = np.sqrt(res.bse**2 + np.diag(res.cov_re))
    assert_allclose(res.pred_int()[1], res.params + stats.t.ppf(0.975, res.k_studies - 2) * sd)
