"""SlopeMeta against mixmeta, metafor, clubSandwich and the papers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sm_synth as sy
from sm_synth.numerics.mixed.blocks import gls
from tests.support import expected, noted

REFERENCE = expected("slope_meta")
PIMA = "glucose ~ dbp + triceps + insulin + bmi + age"
STROKE = " + ".join(list(REFERENCE["jphc_stroke, zero correlation"]["fixed"]["params"])[1:])
WORKING = sy.datasets.load("pima_working_corr")
MODELS = {
    "pima_subsets, zero correlation": (PIMA, {}),
    "pima_subsets, predictor_corr = pima_working_corr": (PIMA, {"predictor_corr": WORKING}),
    "pima_subsets, within_corr = 0.2": (PIMA, {"within_corr": 0.2}),
    "nels_three_schools": ("science ~ math + reading", {}),
    "berkey_periodontal": ("~ 0 + PD + AL", {}),
    "hsb_schools": ("math ~ ses + minority", {}),
    "jphc_stroke, zero correlation": (STROKE, {}),
}
FITS = [(m, f) for m in MODELS for f, entry in REFERENCE[m].items() if "params" in entry]


def model(name, formula=None, **more):
    default, options = MODELS[name]
    table = sy.datasets.load(name.split(",")[0])
    return sy.SlopeMeta.from_formula(formula or default, table, **options, **more)


def assert_fit(res, entry, of_se, se_rtol):
    bse = pd.Series(entry["bse"])
    assert list(res.params.index) == list(bse.index)
    assert ((res.params - pd.Series(entry["params"])).abs() / bse).max() < of_se
    assert_allclose(res.bse, bse, rtol=se_rtol)


def with_mixmetas_floor(res):
    """Refit with 1.5e-8 in place of the eigenvalues that the moment estimator sets to zero.

    mixmeta's figures have that floor, which moves one standard error by 4e-6 of itself. We
    do without it: it would swamp the variance of a slope near 1e-6.
    """
    values, vectors = np.linalg.eigh(res.cov_re)
    omega = vectors * np.maximum(values, np.sqrt(np.finfo(float).eps)) @ vectors.T
    blocks = res.model._problem.blocks
    ours, floored = (gls(blocks, blocks.total(o)) for o in (res.cov_re.to_numpy(), omega))
    assert_allclose(res.params, ours.params, rtol=1e-12)
    assert_allclose(res.cov_params(), ours.cov, rtol=1e-12)
    return floored.params, np.sqrt(floored.cov.diagonal()), omega


@pytest.mark.parametrize(("name", "fit"), FITS)
def test_mixmeta(name, fit):
    entry, method = REFERENCE[name][fit], fit.replace(",", " ").split()[0]
    res = model(
        name,
        "math ~ 0 + ses + minority" if "slopes only" in fit else None,
        moderators="~ sector" if "moderators" in fit else None,
    ).fit(method, structure="diagonal" if "diagonal" in fit else "unstructured")
    assert res.converged
    assert_fit(res, entry, 1e-3, 1e-3)
    if method in ("fixed", "mm"):
        params, bse, omega = (
            with_mixmetas_floor(res) if method == "mm" else (res.params, res.bse, 0)
        )
        assert_allclose(params, list(entry["params"].values()), rtol=1e-6)
        assert_allclose(bse, list(entry["bse"].values()), rtol=1e-6)
    assert (res.qe.statistic, res.qe.df) == (pytest.approx(entry["qe"], rel=1e-6), entry["qe_df"])
    assert_allclose(res.qe.pvalue, stats.chi2.sf(entry["qe"], entry["qe_df"]), rtol=1e-5)
    if "llf" in entry:
        assert_allclose(res.llf, entry["llf"], rtol=1e-6)
    if method == "mm":
        assert_allclose(omega, entry["cov_re"], rtol=1e-6)
    elif "cov_re" in entry:
        assert_allclose(res.cov_re, entry["cov_re"], rtol=1e-3, atol=1e-8)


def test_the_other_entries_for_the_schools():
    entries, schools = REFERENCE["hsb_schools"], model("hsb_schools")
    res = schools.fit(cov_type="CR2")
    first = pd.Series(entries["reml study_params, first school"])
    assert ((res.study_params.loc["school 1224"] - first).abs() / res.bse).max() < 1e-3
    cr2 = entries["reml, cov_type = CR2"]
    assert_allclose(res.bse, list(cr2["bse"].values()), rtol=1e-3)
    assert_allclose(res.df_params, list(cr2["satterthwaite_df"].values()), rtol=1e-3)
    slopes = entries["fixed, slopes only"]
    assert_allclose([res.qe_slopes.statistic, res.qe_slopes.df], [slopes["qe"], 290], rtol=1e-6)

    res, entry = schools.fit("pooled_mse"), REFERENCE["hsb_pooled_mse"]
    assert_allclose(res.params, list(entry["params"].values()), rtol=1e-6)
    assert_allclose(res.bse, list(entry["bse"].values()), rtol=1e-6)
    assert_allclose(res.scale, entry["pooled_mse"], rtol=1e-6)


@pytest.mark.parametrize(
    ("row", "method"),
    [
        ("zero correlation", "reml"),
        ("predictor_corr = pima_working_corr", "reml"),
        ("riley", "riley"),
    ],
)
def test_table_2_of_bagos_and_adam(row, method):
    name = "pima_subsets, " + row.replace("riley", "zero correlation")
    res = model(name).fit(method, cov_type="observed")
    assert res.converged
    assert_fit(res, REFERENCE["Bagos and Adam (2015), Table 2"][row], 0.002, 0.005)


def test_the_pima_moments_give_the_ols_row_of_table_2():
    entry = REFERENCE["Bagos and Adam (2015), Table 2"]["ols on all 768 (pima_moments)"]
    moments, slopes = sy.read_moments(sy.datasets.load("pima_moments")), list(entry["params"])
    inverse, with_y = np.linalg.inv(moments.cov.loc[slopes, slopes]), moments.cov.glucose[slopes]
    params = inverse @ with_y
    cov = inverse * (moments.cov.glucose.glucose - params @ with_y) / (768 - 6)
    assert_allclose(params, list(entry["params"].values()), atol=1e-6)  # as printed
    assert_allclose(sy.coef_cov(entry["bse"], moments), cov, rtol=2e-4)


def test_the_boundary_optimum_of_pima_is_noted():
    assert noted(model("pima_subsets, zero correlation").fit(), "rank 2 of 5")
    diagonal = model("pima_subsets, predictor_corr = pima_working_corr").fit(structure="diagonal")
    assert noted(diagonal, "'dbp', 'insulin', 'bmi'", "estimated at zero")
    assert diagonal.cov_re.loc["dbp", "dbp"] == 0


def test_the_stroke_cohorts_fit_with_the_defaults():
    res = model("jphc_stroke, zero correlation").fit()
    assert res.converged
    assert noted(res, "more variance parameters (66) than 10 studies can support")
    assert np.isfinite(res.bse).all()


def test_metafor_with_a_moderator_and_information_criteria():
    # metafor 3.8: rma.mv(coef, V, mods = ~ 0 + term + term:I(year - 1983),
    #                     random = ~ term | study, struct = "UN", method = "ML")
    res = model("berkey_periodontal", moderators="~ I(year - 1983)").fit("ml")
    assert_allclose(res.params, [0.34789877, -0.33512875, 0.00097465641, -0.010827826], atol=1e-6)
    assert_allclose(res.bse, [0.051974224, 0.078651769, 0.015436890, 0.024328622], rtol=1e-5)
    assert_allclose(
        [res.llf, res.aic, res.bic, res.qe.statistic, res.qb.statistic],
        [6.0042963409, 1.9914073182, 4.1095029692, 125.7557072028, 143.4299517816],
        rtol=1e-5,
    )
    # The same without the moderator, by REML, with control = list(REMLf = FALSE).
    res = model("berkey_periodontal").fit()
    assert_allclose([res.llf, res.aic, res.bic], [2.0823297819, 5.8353404361, 6.2325481445])


def one_slope(hsb, k):
    return hsb[hsb.term == "ses"].head(k)


def test_clubsandwich_in_a_small_sample(hsb):
    # clubSandwich 0.5.8 on rma(coef, v, mods = ~ sector + n): coef_test and Wald_test, "CR2".
    res = sy.SlopeMeta(one_slope(hsb, 15), moderators="~ sector + n").fit(cov_type="CR2")
    assert_allclose(res.bse, [1.553417917442, 0.738686417358, 0.034028317881])
    assert_allclose(res.df_params, [5.7081833756, 5.6517347775, 7.2983876251])
    assert_allclose(res.pvalues, [0.092972562353, 0.078463758065, 0.221343580675])
    test = res.wald_test(np.eye(3)[1:])
    assert_allclose([test.fvalue, test.df_denom, test.pvalue], [4.46374103, 6.30322516, 0.06200644])


def test_metafor_i2_and_leave_one_out(hsb):
    # metafor 3.8: rma(coef, v, method = "DL")$I2; then leave1out and cooks.distance of rma.
    assert_allclose(model("hsb_schools").fit().i2["ses"], 0.23770618329)
    table = sy.SlopeMeta(one_slope(hsb, 8)).fit().leave_one_out()
    wanted = [
        [2.0309298246, 6.8142630328, 0.0098834534007],
        [1.9434726964, 6.8409506831, 0.0040297984345],
        [2.2102270777, 6.1381892820, 0.1878110856883],
    ]
    assert list(table.columns) == ["ses", "qe", "cooks_distance"]
    assert_allclose(table.head(3), wanted, rtol=1e-6)
