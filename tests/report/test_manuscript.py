"""The ranked notes, the paragraph of methods and the HTML report."""

import io
import pickle
import sys

import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
from tests.support import Page

SCRIPT = "<script>alert(1)</script> et al. 2019"
TABLE = pd.DataFrame(
    {
        "study": [SCRIPT, "Lee", "Kim", "Roy"],
        "term": "age",
        "OR": [1.1, 1.3, 1.05, 1.5],
        "ci_lower": [1.0, 1.2, 0.98, 1.3],
        "ci_upper": [1.21, 1.41, 1.125, 1.73],
    }
)


def test_a_summary_has_doubts_then_assumptions_and_counts_the_routine():
    res = sy.SlopeMeta(TABLE).fit()
    for own in (res, pickle.loads(pickle.dumps(res)), pickle.loads(pickle.dumps(res)).model.fit()):
        text = " ".join(own.summary().as_text().split())
        marks = [
            "QE tests",
            "QB tests",
            "wrong: [1] With as few as 4",
            "assumed: [2]",
            "Not shown: 2",
        ]
        assert [text.index(mark) for mark in marks] == sorted(text.index(mark) for mark in marks)
        assert "put on the log scale" not in text
    assert "4 odds ratios put on the log scale." in res.notes
    assert "log of OR" in res.model.describe().converted[0]
    assert str(res.wald_test("age = 0")).endswith(", df=1>")


def test_what_was_warned_of_comes_first():
    with pytest.warns(ValueWarning, match="different outcomes"):
        res = sy.SlopeMeta(TABLE.assign(formula=["a ~ age", *["b ~ age"] * 3])).fit(cov_type="KH")
    assert "wrong:\n[1] The studies name different outcomes" in res.summary().as_text()


@pytest.mark.parametrize(
    ("options", "said", "unsaid"),
    [
        (
            {},
            ["4 estimates of age from 4 studies", "REML", "normal distr"],
            ["fixed-", "multivariate m"],
        ),
        ({"method": "fixed"}, ["fixed-effect", "generalised least squares"], ["random", "REML"]),
        ({"method": "mm", "cov_type": "KH"}, ["moments", "Knapp G", "t distr"], ["REML", "normal"]),
        ({"cov_type": "CR2"}, ["clustered by study", "Satterthwaite"], ["Knapp", "model-based"]),
    ],
)
def test_the_methods_are_those_of_the_fit(options, said, unsaid):
    text = sy.SlopeMeta(TABLE).fit(**options).methods()
    assert all(words in text for words in [*said, f"sm_synth {sy.__version__}"])
    assert not any(words in text for words in unsaid)


def test_the_methods_state_what_was_filled_in_without_the_advice():
    text = sy.SlopeMeta(sy.datasets.load("pima_subsets")).fit("fixed").methods()
    assert "their correlations are assumed to be zero." in text
    assert "within_corr" not in text


def test_the_methods_name_the_ratios_and_say_if_kinds_were_mixed():
    table = pd.DataFrame(
        {"study": list("ABC"), "measure": "HR", "estimate": [1.2, 1.4, 0.9], "p": [0.1, 0.01, 0.5]}
    )
    assert "as log hazard ratios," in sy.SlopeMeta(table).fit("fixed").methods()
    with pytest.warns(ValueWarning, match="kinds of ratio differ"):
        mixed = sy.SlopeMeta(table.assign(measure=["HR", "OR", "HR"])).fit("fixed")
    assert "as log odds ratios and log hazard ratios," in mixed.methods()


def test_a_report_holds_its_figures_and_keeps_labels_as_text(tmp_path):
    res = sy.SlopeMeta(TABLE).fit()
    page = Page(res)
    assert SCRIPT in page.text
    assert "script" not in page.tags
    assert [link[:22] for link in page.links] == ["data:image/png;base64,"]
    with pytest.raises(OSError, match="absent"):
        res.report(tmp_path / "absent" / "report.html")
    with pytest.raises(sy.InputError, match="write bytes"):
        res.report(io.StringIO())


def test_pooled_correlations_say_what_they_are(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    pooled = sy.pool_correlations(sy.datasets.load("craft_correlations"), method="fixed")
    assert "We pooled 54 correlations among" in Page(pooled).text
