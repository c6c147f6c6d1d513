"""What docs/migrating.md says of metafor 3.8-1, clubSandwich 0.5.8 and mixmetapy 0.1.1.

The R call stands beside each expected value. All follow this:

    d <- read.csv("sm_synth/datasets/berkey_periodontal.csv", check.names = FALSE)
    d$term <- factor(d$term, c("PD", "AL")); d$study <- factor(d$study, unique(d$study))
    V <- bldiag(lapply(split(d[c("cov[PD]", "cov[AL]")], d$study), as.matrix))
    d$vi <- diag(V); d$x <- d$year - 1983
    f <- function(V, mods = ~ 0 + term, struct = "UN", ...) rma.mv(coef, V, mods = mods,
        random = ~ term | study, struct = struct, data = d, control = list(rel.tol = 1e-10), ...)
    reml <- f(V); fixed <- rma.mv(coef, V, mods = ~ 0 + term, data = d)
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sm_synth as sy
from tests.models.slope_meta.reviews import BCG
from tests.support import ROOT

TRIALS = sy.datasets.load("berkey_periodontal")
VARIANCES = np.where(TRIALS.term == "PD", TRIALS["cov[PD]"], TRIALS["cov[AL]"])
PAGE = " ".join((ROOT / "docs" / "migrating.md").read_text("utf-8").split())


def fit(*method, **options):
    return sy.SlopeMeta(TRIALS).fit(*method, **options)


def close(ours, theirs):
    assert_allclose(ours, theirs, rtol=2e-5, atol=1e-7)


def by_year(method):
    return sy.SlopeMeta(TRIALS, moderators="~ I(year - 1983)").fit(method)


def assumed_correlation():
    table = TRIALS[["study", "term", "coef"]].assign(var=VARIANCES)
    return sy.SlopeMeta(table, within_corr=0.5).fit()


# By R call: our fit, then R's b, se, tau2, rho, and QE with QM.
FITS = {
    "reml": (
        fit,
        [0.35342819, -0.33921519],
        [0.058848643, 0.087905132],
        [0.011733031, 0.032651329],
        0.60879814,
        (128.22672, 108.86148),
    ),
    "fixed": (
        lambda: fit("fixed"),
        [0.30721861, -0.39437701],
        [0.028575152, 0.018649225],
        [0, 0],
        0,
        (128.22672, 871.31893),
    ),
    'f(V, method = "ML")': (
        lambda: fit("ml"),
        [0.34483924, -0.33793812],
        [0.049459913, 0.079763191],
        [0.0070020292, 0.026144546],
        0.6992296,
        (128.22672, 155.77286),
    ),
    'f(V, struct = "DIAG")': (
        lambda: fit(structure="diagonal"),
        [0.36133885, -0.35294779],
        [0.058624917, 0.087371299],
        [0.011588257, 0.032228587],
        0,
        (128.22672, 57.988512),
    ),
    # Without obs, cov2cor of this matrix is 1 within each study.
    "f(vcalc(vi, cluster = study, obs = term, rho = 0.5, data = d))": (
        assumed_correlation,
        [0.35777916, -0.34526554],
        [0.060799831, 0.088115106],
        [0.012822607, 0.032771035],
        0.54377947,
        (135.74928, 100.86653),
    ),
    'f(V, mods = ~ 0 + term + term:x, method = "ML")': (
        lambda: by_year("ml"),
        [0.34789877, -0.33512873, 0.00097466239, -0.01082782],
        [0.051974243, 0.078651742, 0.015436896, 0.024328614],
        [0.0080405387, 0.025013479],
        0.65868615,
        (125.75571, 143.42999),
    ),
}


@pytest.mark.parametrize("call", FITS)
def test_a_call_in_the_table_gives_metafors_fit(call):
    ours, b, se, tau2, rho, tests = FITS[call]
    res = ours()
    close(res.params, b)
    close(res.bse, se)
    close(res.cov_re, np.sqrt(np.outer(tau2, tau2)) * [[1, rho], [rho, 1]])
    close([res.qe.statistic, res.qb.statistic], tests)


def test_study_params_are_ranef_plus_the_mean():
    # ranef(reml)[[1]][, 1] + fitted(reml)
    theirs = [
        [0.4175761317, -0.3248929469],
        [0.2299012613, -0.5912269658],
        [0.4024565554, -0.1283270513],
        [0.2864582639, -0.3077010013],
        [0.4307487361, -0.3439279953],
    ]
    close(fit().study_params, theirs)


def test_the_interval_for_a_new_study_is_metafors_with_t():
    # predict(reml, newmods = diag(2), tau2.levels = 1:2), for PD
    theirs = np.array([0.1118179, 0.5950385])
    res = sy.SlopeMeta.from_formula("~ 0 + PD + AL", TRIALS).fit()
    row = res.predict({"PD": 1, "AL": 0}, se=True).iloc[0]
    ours, widening = row[["study_ci_lower", "study_ci_upper"]], stats.t.isf(0.025, 3) / 1.959964
    assert_allclose(ours, theirs.mean() + widening * (theirs - theirs.mean()), atol=1e-6)
    assert "{:.2f} to {:.2f}, and metafor's is {:.2f} to {:.2f}".format(*ours, *theirs) in PAGE


@pytest.mark.parametrize(
    ("method", "unit", "theirs"),
    [
        ("reml", 1, 0.058152444),  # robust(reml, cluster = study, clubSandwich = TRUE)$se[1]
        ("fixed", 1, 0.0638107),  # robust(fixed, cluster = study, clubSandwich = TRUE)$se[1]
        # The same of rma.mv(coef * u, V * outer(u, u), ...), u <- ifelse(d$term == "AL", 10, 1)
        ("fixed", 10, 0.06018131),
    ],
)
def test_cr2_differs_from_clubsandwichs_as_stated(method, unit, theirs):
    table, units = TRIALS.copy(), pd.Series({"PD": 1, "AL": unit})
    table[["coef", "cov[PD]", "cov[AL]"]] *= np.outer(units[table.term], [1, 1, unit])
    ours = sy.SlopeMeta(table).fit(method, cov_type="CR2").bse["PD"]
    close(ours, fit(method, cov_type="CR2").bse["PD"])
    assert f"| {ours:.5f} | {theirs:.5f} | {ours / theirs - 1:.1%} |" in PAGE


@pytest.mark.parametrize(
    ("method", "se", "ddf", "qm", "qm_df", "qm_p"),
    [
        # L <- solve(t(chol(vcov(fit, type = "obs")))), for fit = reml and then fixed
        # y <- c(L %*% d$coef); X <- L %*% model.matrix(~ 0 + term, d)
        # robust(rma.mv(y, diag(10), mods = ~ 0 + X), cluster = d$study, clubSandwich = TRUE)
        ("reml", [0.05826437, 0.08905384], [3.790983, 3.808040], 40.76908, 2.758645, 0.00894432),
        ("fixed", [0.06483266, 0.1520208], [2.721946, 2.185892], 47.53986, 1.586025, 0.03841511),
    ],
)
def test_cr2_is_clubsandwichs_on_whitened_data(method, se, ddf, qm, qm_df, qm_p):
    res = fit(method, cov_type="CR2")
    close(res.bse, se)
    close(res.df_params, ddf)
    q, d = res.qb.df, res.qb.df_denom
    close([res.qb.statistic / q * d / (d + q - 1), d, res.qb.pvalue], [qm, qm_df, qm_p])
    close(res.wald_test("PD = 0, AL = 0").statistic, qm)


def test_qb_and_qm_under_cr2_are_as_stated():
    res = fit(cov_type="CR2")
    qb, f = res.qb, res.wald_test("PD = 0, AL = 0").statistic
    assert f"| {qb.statistic:.2f} | {f:.2f} | 2, {qb.df_denom:.2f} | {qb.pvalue:.4f} |" in PAGE
    # QM, QMdf[2] and QMp of robust(reml, cluster = study, clubSandwich = TRUE)
    assert f"| metafor | | {40.791053:.2f} | 2, {2.7586713:.2f} | {0.0089375984:.4f} |" in PAGE


def test_i2_is_that_of_each_term_alone_and_not_mixmetas():
    res = fit()
    # rma(coef, vi, data = d, subset = term == "PD", method = "DL")$I2, and for "AL"
    close(100 * res.i2, [68.80190666, 96.43114632])
    assert "| sm_synth | {:.3f} | {:.3f} |".format(*res.i2) in PAGE
    # mixmetapy.mixmeta(y, S).qtest()["I2"], which has the overall figure first
    overall, *by_term = 93.76105055, 72.85443063, 96.43143232
    resid = TRIALS.coef - TRIALS.term.map(fit("fixed").params)
    q = (resid**2 / VARIANCES).groupby(TRIALS.term, sort=False).sum()
    close(100 * (1 - 4 / q), by_term)
    close(100 * (1 - res.qe.df / res.qe.statistic), overall)
    assert "| mixmeta | {:.1f}% | {:.1f}% | {:.1f}% |".format(*by_term, overall) in PAGE


@pytest.mark.parametrize(
    ("method", "theirs"),
    [
        # logLik, AIC and BIC of reml with control = list(REMLf = FALSE)
        ("reml", [2.0823298, 5.8353404, 6.2325481]),
        ("ml", [5.8406569, -1.6813138, -0.1683883]),  # f(V, method = "ML")
        ("fixed", [-45.441631, 94.883263, 95.488433]),  # fixed with method = "ML"
    ],
)
def test_the_likelihood_is_metafors(method, theirs):
    res = fit(method)
    close([res.llf, res.aic, res.bic], theirs)


def test_the_restricted_likelihood_differs_from_metafors_default_as_stated():
    theirs = 3.6917677  # logLik(reml)
    assert f"`llf` is {fit().llf:.3f}, and metafor's default gives {theirs:.3f}" in PAGE


def test_metafors_i_squared_and_test_between_subgroups():
    res = sy.SlopeMeta(BCG).fit(cov_type="KH")
    w = 1 / BCG["var"]
    typical = (len(w) - 1) * w.sum() / (w.sum() ** 2 - (w**2).sum())
    tau2 = res.cov_re.iloc[0, 0]
    close(tau2 / (tau2 + typical), 0.92221652)  # rma(coef, var)$I2
    test = res.subgroups("alloc").test
    # rma(b, sei = se, method = "FE")$QE and $QEp, of each subgroup's rma(test = "knha")
    close([test.statistic, stats.chi2.sf(test.statistic, test.df)], [2.038429, 0.360878])
    common = sy.SlopeMeta(BCG, moderators="~ alloc").fit(cov_type="KH").qm
    close(common.pvalue, 0.413379)  # rma(coef, var, mods = ~ alloc, test = "knha")$QMp
    for figure in (f"{test.pvalue:.3f}", "0.361", "0.413", f"{res.i2.iloc[0]:.1%}", "92.2%"):
        assert figure in PAGE
