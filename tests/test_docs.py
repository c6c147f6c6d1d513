"""The examples, and the code in the README and the manual, print the numbers that they show.

A page with a ``python`` block needs a ``text`` block with a decimal number, and must print each
``text`` block line for line. An example needs an indented line with a decimal number in its
docstring, and must print a line that starts with those words and, once rounded, those numbers.
Show few digits of anything that comes from MCMC.
"""

import ast
import contextlib
import functools
import io
import math
import re
import runpy
import shutil

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import sm_synth as sy
from tests.support import ROOT, expected

DECIMAL = re.compile(r"-?\d+\.(\d+)")
# The starts of lines that a page prints and does not show.
NOT_SHOWN = {
    "docs/tables.md": [
        "score hours anxiety",
        "score 1.00 0.41 -0.28",
        "anxiety -0.28 -0.09 1.00",
    ]
}


def blocks(page, language):
    text = (ROOT / page).read_text("utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.S | re.M)


def files(pattern):
    return sorted(path.relative_to(ROOT).as_posix() for path in ROOT.glob(pattern))


PAGES = [page for page in ["README.md", *files("docs/**/*.md")] if blocks(page, "python")]
EXAMPLES = files("examples/*.py")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Run a page or an example once, and return what it printed and the names that it bound."""

    @functools.cache
    def run(source):
        folder, names = tmp_path_factory.mktemp("docs"), {}
        shutil.copytree(ROOT / "examples", folder / "examples")
        with (
            pytest.MonkeyPatch.context() as patch,
            contextlib.redirect_stdout(io.StringIO()) as out,
        ):
            patch.chdir(folder)
            if source in EXAMPLES:
                names = runpy.run_path(str(ROOT / source), run_name="__main__")
            else:
                for code in blocks(source, "python"):
                    exec(compile(code, source, "exec"), names)
        return out.getvalue(), names

    return run


def lines(text):
    return "".join(f"\n{line.rstrip()}" for line in text.splitlines()) + "\n"


def rounds_to(word, shown):
    if (number := DECIMAL.fullmatch(shown)) and DECIMAL.fullmatch(word):
        return abs(float(word) - float(shown)) <= 0.500001 * 10.0 ** -len(number[1])
    return word == shown


def prints(printed, shown):
    """Say whether a printed line starts with the words of `shown`, to their precision."""
    wanted = shown.split()
    return any(
        len(words) >= len(wanted) and all(map(rounds_to, words, wanted))
        for words in map(str.split, printed.splitlines())
    )


def test_a_figure_is_matched_to_its_last_digit():
    assert prints("a\nage   0.5120   0.0200   7", "age 0.51 0.02")
    for printed in ("age 0.516 0.02", "age -0.51 0.02", "bmi 0.51 0.02", "age 0.51", "age nan nan"):
        assert not prints(printed, "age 0.51 0.02")


@pytest.mark.parametrize("page", PAGES)
def test_a_page_prints_the_numbers_that_it_shows(page, run):
    shown, not_shown = blocks(page, "text"), NOT_SHOWN.get(page, [])
    assert any(map(DECIMAL.search, shown + not_shown)), (
        f"{page} has code and no checked number. Show some of its output in a text block."
    )
    printed, names = run(page)
    assert "sy" in names
    for block in shown:
        assert lines(block) in lines(printed)
    for line in not_shown:
        assert prints(printed, line), line


@pytest.mark.parametrize("example", EXAMPLES)
def test_an_example_prints_the_numbers_in_its_docstring(example, run):
    docstring = ast.get_docstring(ast.parse((ROOT / example).read_text("utf-8")), clean=False)
    shown = re.findall(r"^ {4}(.+)", docstring or "", re.M)
    assert any(map(DECIMAL.search, shown)), (
        f"{example} has no checked number. Indent a line of its output in its docstring."
    )
    printed, _ = run(example)
    assert "Dep. Variable:" in printed
    for line in shown:
        assert prints(printed, line), f"{line!r} is not in:\n{printed}"


def test_the_quickstart_prints_a_summary_a_test_and_predictions(run):
    printed, _ = run("examples/quickstart.py")
    for part in ("156", "2.0425", "QE", "1595.123", "QB", "Wald test", "mean_se", "study_ci_upper"):
        assert part in printed


def test_the_schools_slope_is_mixmetas(run):
    peer = expected("slope_meta")["hsb_schools"]["reml"]
    printed, _ = run("examples/quickstart.py")
    assert prints(printed, f"ses {peer['params']['ses']:.3f} {peer['bse']['ses']:.3f}")


def test_the_pima_slope_is_that_of_the_papers_ols(run):
    ols = expected("slope_meta")["Bagos and Adam (2015), Table 2"]["ols on all 768 (pima_moments)"]
    printed, _ = run("examples/summary_statistics.py")
    assert prints(printed, f"bmi {ols['params']['bmi']:.4f} {ols['bse']['bmi']:.4f}")


@pytest.mark.parametrize(
    ("source", "model"),
    [
        ("docs/gnls.md", smf.logit),
        ("docs/results.md", smf.logit),
        ("docs/linear_models.md", smf.ols),
        ("examples/full_model.py", smf.logit),
        ("examples/synthesis.py", smf.ols),
        ("examples/hierarchical_bayes.py", smf.ols),
    ],
)
def test_the_slope_of_age_is_near_that_of_all_the_rows(source, model, run, nhanes):
    res = run(source)[1]["res"]
    whole = model(res.model.formula, nhanes).fit(**({"disp": False} if model == smf.logit else {}))
    assert abs(res.params["age"] - whole.params["age"]) < res.bse["age"]


def test_the_typed_odds_ratio_is_logged_and_rescaled(run):
    printed, names = run("docs/tables.md")
    coef, se = math.log(1.62) / 10, math.log(1.90 / 1.38) / (2 * 1.959964) / 10
    assert prints(printed, f"Lee 2019 1204 {coef:.4f} ({se:.4f})")
    lee = names["studies"]["Lee 2019"]
    assert_allclose([lee.params["age"], lee.bse["age"]], [coef, se], rtol=1e-6)


def test_the_reviews_sheet_is_what_its_script_fits():
    sheet = runpy.run_path(str(ROOT / "examples/sources/review.py"))["sheet"]
    pd.testing.assert_frame_equal(sheet(), pd.read_csv(ROOT / "examples/review.csv"))


def test_the_equations_in_words_have_the_bundled_figures():
    in_words = pd.read_csv(ROOT / "examples/diabetes_equations.csv")
    bundled = sy.datasets.load("diabetes_papers")
    pd.testing.assert_frame_equal(in_words.drop(columns="term"), bundled.drop(columns="term"))


def test_the_site_sends_its_rows_of_the_bundled_sheet(run):
    names = run("docs/sites.md")[1]
    sent, bundled = names["study"], sy.read_studies(names["sheet"])["school 1224"]
    assert_allclose([sent.params, sent.bse], [bundled.params, bundled.bse], rtol=1e-8)


def test_the_review_gives_the_odds_ratio_with_every_row_printed():
    sheet = runpy.run_path(str(ROOT / "examples/sources/review.py"))["sheet"]
    ratio = sy.SlopeMeta(sheet(hide=False), ["bmi"]).fit().ratios(per={"bmi": 5}).ratio["bmi"]
    assert f"the result would be {ratio:.2f}." in (ROOT / "docs/review.md").read_text("utf-8")
