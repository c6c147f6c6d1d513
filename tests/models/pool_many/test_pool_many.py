"""pool_many against SlopeMeta and metafor, and what one bad outcome does to the others."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
from sm_synth.models.pool_many import results
from sm_synth.readers.outcomes import labels
from sm_synth.readers.outcomes import table as outcomes
from tests.support import FIVE, local_cluster, refused

COLUMNS = "coef se z pvalue tau2 i2 qe qe_df qe_pvalue k_studies converged note"


def genes(n=6, q=3, k=7, gaps=0.2, cov=True, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n * k, 12, q)) * rng.uniform(0.5, 2, size=(n * k, 1, 1))
    V = np.linalg.inv(X.transpose(0, 2, 1) @ X)
    coef = (np.linalg.cholesky(V + 0.1 * np.eye(q)) @ rng.normal(size=(n * k, q, 1))).ravel()
    labels = [f"g{i}" for i in range(n)], [f"S{i}" for i in range(k)], list("abcdefghij"[:q])
    table = pd.MultiIndex.from_product(labels, names=["gene", "study", "term"]).to_frame(
        index=False
    )
    precision = {f"cov[{term}]": V[:, :, j].ravel() for j, term in enumerate(labels[2])}
    if not cov:
        precision = {"se": np.sqrt(V.diagonal(axis1=1, axis2=2)).ravel()}
    kept = (rng.random(len(table)) >= gaps) | (table.study == "S0")
    return table.assign(coef=coef, **precision)[kept].reset_index(drop=True)


def assert_equals_a_loop(table, **options):
    pooled = sy.pool_many(table, by="gene", **options)
    for gene, rows in table.groupby("gene"):
        res = sy.SlopeMeta(rows).fit(**options)
        lines = pooled.loc[gene].loc[res.params.index]
        tau2, qe = np.diag(res.cov_re), res.qe
        wanted = [res.params, res.bse, res.tvalues, res.pvalues, tau2, res.i2]
        wanted += [np.full(len(lines), value) for value in (qe.statistic, qe.df, qe.pvalue)]
        assert_allclose(lines.iloc[:, :9].T, wanted, rtol=1e-4, atol=1e-5)
        assert lines.k_studies.to_dict() == rows.term.value_counts().to_dict()
    assert pooled.converged.all()
    return pooled


def assert_same_figures(first, second):
    assert_allclose(
        first.iloc[:, :-1].astype(float), second.iloc[:, :-1].astype(float), rtol=1e-5, atol=1e-7
    )


@pytest.mark.parametrize("structure", ["unstructured", "diagonal"])
@pytest.mark.parametrize("method", ["reml", "ml", "mm", "fixed"])
@pytest.mark.parametrize(("q", "cov"), [(1, False), (2, False), (3, True)])
def test_equals_a_loop_of_slope_meta(q, cov, method, structure):
    pooled = assert_equals_a_loop(genes(4, q, cov=cov), method=method, structure=structure)
    assert list(pooled.columns) == COLUMNS.split()
    assert pooled.index.names == ["gene", "term"]
    assert pooled.note.str.contains("taken as zero").all() == (q == 2)


def test_equals_metafor_with_no_term_column():
    table = pd.DataFrame({"gene": "g", "study": range(5), "coef": FIVE[0], "se": FIVE[1]})
    # rma(yi, sei = sei, method = "REML")
    assert_allclose(sy.pool_many(table, by="gene")[["coef", "se"]], [[0.8927, 0.1309]], atol=1e-4)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_one_term_reaches_the_highest_of_several_maxima(method):
    rng = np.random.default_rng(1)
    se = np.exp(2 * rng.normal(size=(1500, 4)))
    y = se * rng.standard_t(2, size=se.shape)
    labels = {"gene": np.repeat(range(len(y)), 4), "study": np.tile(range(4), len(y))}
    table = pd.DataFrame({**labels, "coef": y.ravel(), "se": se.ravel()})

    def deviance(tau2):
        w = 1 / (se**2 + tau2)
        resid = y - (w * y).sum(1, keepdims=True) / w.sum(1, keepdims=True)
        return (w * resid**2 - np.log(w)).sum(1) + (method == "reml") * np.log(w.sum(1))

    grid = np.array([deviance(tau2) for tau2 in [0, *np.logspace(-7, 8, 400)]])
    falls = np.diff(grid, axis=0) < 0
    assert ((falls[1:] & ~falls[:-1]).any(axis=0)).sum() > 50  # the test has its hard cases
    reached = deviance(sy.pool_many(table, by="gene", method=method).tau2.to_numpy()[:, None])
    assert (reached < grid.min(axis=0) + 1e-6).all()


@pytest.mark.parametrize("method", ["reml", "mm"])
def test_variances_that_the_data_cannot_inform_are_zero(method):
    table = genes(3, gaps=0)
    early = table.study < "S4"
    table = table[
        ~((table.gene == "g0") & (table.term == "b") & (table.study != "S2"))
        & ~((table.gene == "g1") & np.where(early, table.term == "a", table.term == "c"))
        & ~((table.gene == "g2") & (table.study != "S5"))
    ]
    pooled = assert_equals_a_loop(table, method=method)
    assert pooled.note.str.contains("Only one study").sum() == 4
    assert pooled.note["g1"].str.contains("no study has together").all()


def test_many_terms_are_fitted_one_outcome_at_a_time():
    assert_equals_a_loop(genes(1, q=9, k=12, gaps=0.05), structure="diagonal", method="ml")


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("coef", np.inf, "term 'b': the estimate is not finite"),
        ("coef", "1.2x", "'1.2x' is not a number"),
        ("coef", 1e200, "too large"),
        ("cov[b]", 0.0, "above zero"),
        ("cov[b]", np.nan, "no standard error"),
        ("cov[b]", 1e-9, "'S3': its covariance matrix is not positive definite"),
        ("cov[a]", 5.0, "not symmetric"),
        ("study", "S4", "twice"),
        ("term", None, "term is missing"),
        ("study", None, "study is missing"),
    ],
)
@pytest.mark.parametrize("method", ["reml", "mm"])
def test_a_bad_outcome_gets_its_reason_and_spoils_no_other(column, value, words, method):
    table = genes(gaps=0)
    bad = table.astype({column: object} if isinstance(value, str) else {})
    bad.loc[(table.gene == "g2") & (table.study == "S3") & (table.term == "b"), column] = value
    pooled, clean = (sy.pool_many(data, by="gene", method=method) for data in (bad, table))
    assert pooled.loc["g2", ["coef", "se", "pvalue", "tau2", "qe"]].isna().all(axis=None)
    assert not pooled.converged["g2"].any()
    assert all(words in note for note in pooled.note["g2"])
    assert_same_figures(pooled.drop("g2"), clean.drop("g2"))


@pytest.mark.parametrize("se", [0.0, -0.1, np.inf])
def test_a_standard_error_must_be_above_zero(se):
    table = genes(2, q=1, cov=False)
    table.loc[0, "se"] = se
    assert sy.pool_many(table, by="gene").converged.tolist() == [False, True]


def test_rows_with_no_estimate_count_as_absent():
    table = genes(3, gaps=0)
    empty = (
        (table.gene == "g0") | ((table.gene == "g1") & (table.term == "b")) | (table.index == 50)
    )
    pooled = sy.pool_many(table.assign(coef=table.coef.mask(empty)), by="gene")
    absent = sy.pool_many(table[~empty], by="gene")
    assert_same_figures(pooled[pooled.converged].sort_index(), absent.sort_index())
    assert pooled.note[~pooled.converged].str.contains("No study has an estimate").sum() == 4
    assert pooled.note.str.contains("skipped").all()


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([1e-6, 1.0, 1e5]), st.sampled_from([1, 3]))
def test_order_units_labels_and_company_do_not_matter(seed, unit, q):
    table = genes(5, q, k=10, gaps=0.1, seed=seed)
    pooled = sy.pool_many(table, by="gene").drop("g0")
    other = table[table.gene != "g0"].sample(frac=1, random_state=seed)
    other = other.assign(study=other.study + other.gene)
    other.loc[other.term == "a", other.columns[3:]] *= unit
    other["cov[a]"] *= unit
    changed = sy.pool_many(other, by="gene").loc[pooled.index]
    columns = ["z", "i2", "qe", "k_studies"]
    assert_allclose(changed[columns], pooled[columns], rtol=1e-4, atol=1e-5)


def test_other_forms_of_one_table_agree():
    table = genes(q=2, cov=False)
    pooled, half = sy.pool_many(table, by="gene"), 1.959963985 * table.se
    labels = table[["gene", "study", "term"]]
    limits = {"ci_lower": np.exp(table.coef - half), "ci_upper": np.exp(table.coef + half)}
    for form in (
        labels.assign(OR=np.exp(table.coef), **limits),
        labels.assign(beta=table.coef, z=table.coef / table.se),
        labels.assign(estimate=10 * table.coef, var=100 * table.se**2, per=10),
        table.convert_dtypes(),
        table.astype(str),
        table.astype(dict.fromkeys(labels, "category")).set_index(["gene", "study"]),
        table.assign(term=table.term.mask(table.study == "S3", table.term.str.upper())),
    ):
        before = form.copy()
        assert_same_figures(sy.pool_many(form, by="gene"), pooled)
        assert_frame_equal(form, before)


def test_one_triangle_of_covariances_is_enough():
    table = genes(q=2)
    lower = table.assign(**{"cov[b]": table["cov[b]"].where(table.term == "b")})
    assert_frame_equal(sy.pool_many(lower, by="gene"), sy.pool_many(table, by="gene"))


def test_terms_are_matched_as_in_a_typed_table():
    table = genes(1, gaps=0, cov=False)
    first = table.study == "S0"
    spelled = table.term.map({"a": "const", "b": "x", "c": "X"}).mask(
        first & (table.term == "a"), "_cons"
    )
    pooled = sy.pool_many(table.assign(term=spelled), by="gene").loc["g0"]
    assert pooled.k_studies.to_dict() == {"Intercept": 7, "x": 7, "X": 7}
    one = table[table.term == "a"].assign(term=np.where(first, "g[T.a]", "g[T.b]")[::3])
    with pytest.warns(ValueWarning, match="No outcome could be pooled"):
        assert sy.pool_many(one, by="gene").note.str.contains("reference levels").all()


def test_several_columns_can_name_the_outcome():
    table = genes()
    split = table.assign(
        tissue=table.gene.str[1].astype(int) % 2, gene=table.gene.str[1].astype(int) // 2
    )
    pooled = sy.pool_many(split, by=["gene", "tissue"])
    assert_same_figures(pooled, sy.pool_many(table, by="gene"))
    assert pooled.index[-1] == (2, 1, "c")


@pytest.fixture
def chunked(monkeypatch):
    """Make chunks small. Return a table with one bad outcome, and its result in one chunk."""
    table = genes(12).sample(frac=1, random_state=0).reset_index(drop=True)
    table.loc[(table.gene == table.gene.unique()[-1]) & (table.study == "S0"), "coef"] = np.inf
    whole = sy.pool_many(table, by="gene")
    for module in (outcomes, labels):
        monkeypatch.setattr(module, "_ROWS_AT_ONCE", 50)
    return table, whole


def test_chunks_workers_and_parquet_change_nothing(chunked, tmp_path, capsys):
    table, whole = chunked
    assert_frame_equal(sy.pool_many(table, by="gene", progress=True), whole)
    assert "Pooling" in capsys.readouterr().err
    with joblib.parallel_config("threading"):
        assert_frame_equal(sy.pool_many(table, by="gene", n_jobs=2), whole)
    table.assign(unused="x").to_parquet(tmp_path / "genes.parquet")
    assert_frame_equal(sy.pool_many(tmp_path / "genes.parquet", by="gene"), whole)


def test_a_large_result_is_an_ordinary_frame(chunked, monkeypatch):
    table, whole = chunked
    monkeypatch.setattr(results, "_HUGE_PAGES_FROM", 1)
    large = sy.pool_many(table, by="gene")
    assert_frame_equal(pickle.loads(pickle.dumps(large)), whole)
    large.iloc[0, 0] = 7.0
    assert large.coef.iloc[0] == 7


@pytest.mark.parametrize("stem", ["", "ENSG000001", "\u03b2-", "x" * 80])
@pytest.mark.parametrize("moved", [3, 7])
def test_outcomes_in_arrow_are_told_apart_as_in_python(stem, moved):
    table = genes(12, q=1, cov=False, gaps=0)
    table["gene"] = [stem + {"g1": "", "g2": "g3 "}.get(name, name) for name in table.gene]
    # Moving three of its seven rows to the front puts the last gene in two runs.
    parts = table[-moved:], table[:-moved]
    ours, theirs = (
        sy.pool_many(pd.concat([part.astype({"gene": kind}) for part in parts]), by="gene")
        for kind in ("string[pyarrow]", object)
    )
    assert ours.k_studies.tolist() == [7] * 12
    assert ours.index.tolist() == theirs.index.tolist()
    assert_allclose(ours.coef, theirs.coef)


def test_labels_keep_their_codes_as_they_grow_in_number(chunked):
    table = genes(40, q=1, cov=False)
    relabelled = table.assign(study=table.gene + table.study, term="rs" + table.gene)
    assert relabelled.study.nunique() > 128
    assert_same_figures(sy.pool_many(relabelled, by="gene"), sy.pool_many(table, by="gene"))


def test_a_dask_cluster_fits_the_chunks(chunked):
    table, whole = chunked
    with local_cluster() as cluster, joblib.parallel_config("dask"):
        pooled = sy.pool_many(table, by="gene", n_jobs=-1)
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) > 1
    assert_frame_equal(pooled, whole)


def test_a_table_that_cannot_be_read_is_refused(tmp_path):
    table = genes(2, cov=False)
    table.to_excel(tmp_path / "genes.xlsx")
    for data, options, words in (
        (table, {"by": "protein"}, ["'protein'", "'gene'"]),
        (table, {"method": "riley"}, ["'mm'"]),
        (table, {"n_jobs": 0}, ["n_jobs"]),
        (table.drop(columns="se"), {}, ["precision"]),
        (table.assign(estimate=1), {}, ["both stand for"]),
        (table.assign(gene=table.gene.mask(table.index == 4)), {}, ["Row 4", "'gene'"]),
        (table.head(0), {}, ["no rows"]),
        (tmp_path / "genes.xlsx", {}, ["Parquet", "text"]),
        (tmp_path / "absent.parquet", {}, ["no such file"]),
        ([1, 2], {}, ["list"]),
    ):
        with refused(*words):
            sy.pool_many(data, **{"by": "gene", **options})
    with pytest.warns(ValueWarning, match="'level'"):
        sy.pool_many(table.assign(level="high"), by="gene")


def test_a_wald_tests_df_is_not_taken_for_that_of_t():
    table = pd.DataFrame({"gene": "g", "study": ["A", "B"], "coef": 0.392, "p": 0.05, "df": 1})
    pooled = sy.pool_many(table, by="gene").iloc[0]
    assert pooled.se == pytest.approx(0.2 / 2**0.5, rel=1e-4)
    assert "df is taken as a test's" in pooled.note
