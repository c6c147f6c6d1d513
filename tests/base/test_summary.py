import csv
import io

import pytest

import sm_synth as sy
from sm_synth.text.tables import number

NAMES = ["<script>", "=1+1", "a_b{", "x, y"]


@pytest.fixture(params=["summary", "summary2"])
def printed(request):
    studies = [sy.Study("<b>", {"other": 1.0}, bse=[1.0])] + [
        sy.Study(name, dict.fromkeys(NAMES, i), bse=[1.0] * 4) for i, name in enumerate(NAMES)
    ]
    return getattr(sy.SlopeMeta(studies, NAMES).fit(), request.param)()


def test_html_is_escaped(printed):
    html = printed.as_html()
    assert "&lt;script&gt;" in html
    assert "<script>" not in html
    assert "<b>" not in html


def test_latex_is_escaped(printed):
    assert r"a\_b\{" in printed.as_latex()
    assert "a_b{" not in printed.as_latex()


def test_csv_keeps_names_whole_and_runs_nothing(printed):
    cells = [cell for row in csv.reader(io.StringIO(printed.as_csv())) for cell in row]
    assert {"'=1+1", "x, y", "1.5000"} <= set(cells)
    assert not any(cell.startswith("=") for cell in cells)


def test_text_can_be_added_as_in_statsmodels(printed):
    if hasattr(printed, "add_text"):
        printed.add_text("My remark")
    else:
        printed.add_extra_txt(["My remark"])
    assert "My remark" in str(printed)


@pytest.mark.parametrize(
    ("value", "text"),
    [(2.04249, "2.0425"), (-0.000365, "-0.000365"), (1.2e-6, "1.200e-06"), (10432.12, "10432.1")],
)
def test_no_estimate_prints_as_zero(value, text):
    assert number(value) == text
