"""HierarchicalBayes where the predictors' spreads, or the slopes, differ between sites."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")

UNEVEN = [0.02, 0.05, 0.5, 0.7, 0.98, 0.2]


def sites(shares=(0.5,) * 6, sds=(1,) * 6, slopes=(2,) * 6):
    rng = np.random.default_rng(0)
    parts = []
    for site, (share, sd, slope) in enumerate(zip(shares, sds, slopes, strict=True)):
        z = 1.0 * (rng.random(300) < share)
        x = sd * rng.normal(size=300) + z / 2
        y = x + slope * z + rng.normal(size=300)
        parts.append(pd.DataFrame({"site": site, "x": x, "z": z, "y": y}))
    return pd.concat(parts, ignore_index=True)


def fit(rows, right="x + z"):
    model = sy.HierarchicalBayes.from_formula(f"y ~ {right}", rows, groups="site")
    return model.fit(100, warmup=60, chains=3, seed=0)


@pytest.mark.parametrize(
    ("scene", "right"),
    [
        ({"shares": UNEVEN}, "x + z"),
        ({"shares": [0, 1, 0.5, 0.3, 0.9, 0.2]}, "x * z"),
        ({"sds": [0.2, 0.5, 1, 2, 3, 1]}, "x + z"),
    ],
)
def test_unlike_spreads_give_least_squares_with_site_effects(scene, right):
    rows = sites(**scene)
    res = fit(rows, right)
    within = smf.ols(f"y ~ C(site) + {right}", rows).fit()
    terms = res.params.index[1:]
    assert_allclose((res.params - within.params)[terms] / within.bse[terms], 0, atol=0.5)
    # A little wider, as six sites cannot show that the slopes are equal.
    assert (res.bse[terms] / within.bse[terms]).between(0.9, 1.6).all()
    assert "conditioned-on" in [note.code for note in res.notes]


def test_a_slope_that_differs_by_more_than_w_allows_is_named():
    with pytest.warns(ValueWarning, match="The slope of 'z' differs .* too narrow"):
        res = fit(sites(slopes=[1.5, 2.5, 1.7, 2.3, 2, 2]))
    assert "conditioned-on" not in [note.code for note in res.notes]


def test_unlike_slopes_and_spreads_keep_the_wider_interval():
    slopes = np.array([2, 2, 1.5, 2.5, 2, 1.8])
    with pytest.warns(ValueWarning, match="The variance of 'z' differs .* times that"):
        res = fit(sites(shares=UNEVEN, slopes=slopes))
    assert res.bse.z > slopes.std(ddof=1) / np.sqrt(6)


@pytest.mark.filterwarnings("ignore:The slope of")
def test_a_site_with_a_constant_response_is_named():
    rows = sites()
    with pytest.warns(ValueWarning, match="'y' is constant in .*'3'"):
        fit(rows.assign(y=rows.y.mask(rows.site == 3, 1.0)))
