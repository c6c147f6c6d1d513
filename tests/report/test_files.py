"""Reports as HTML and for Word: their numbers are read back, and compared with the fit."""

import io
import re
import sys
import zipfile
from html.parser import HTMLParser

import docx
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import sm_synth as sy
from sm_synth.report import document
from sm_synth.text.estimates import p_value, with_limits
from tests.support import refused, typed

NHANES = sy.datasets.load("nhanes")
NAMES = ["<w:b/>", "<script>alert(1)</script>", "=1+1", "Lee & Kim"]
SHEET = pd.DataFrame(
    {
        "study": NAMES * 2,
        "term": ["age"] * 4 + ["I(bmi >= 30)"] * 4,
        "OR": [1.031, 1.052, 1.011, 1.043, 1.4, 2.6, 1.1, 1.9],
        "se": [0.004, 0.008, 0.006, 0.005, 0.1, 0.2, 0.15, 0.12],
        "n": [900, 400, 650, 800] * 2,
    }
)
CODE = re.compile(r"\b[CIQ]\(|\[T\.|np\.")


class HtmlReport(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tables, self.tags, self._open = {}, [], None
        text = path.read_text("utf-8")
        self.body = re.sub(r"<[^>]*>", " ", text.partition("<body>")[2].partition("<hr>")[0])
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self._open = tag
        if tag == "tr":
            self._rows.append([])
        elif tag in ("td", "th"):
            self._rows[-1].append("")

    def handle_endtag(self, tag):
        self._open = None

    def handle_data(self, data):
        if self._open == "caption":
            self._rows = self.tables[data] = []
        elif self._open in ("td", "th"):
            self._rows[-1][-1] += data


class WordReport:
    def __init__(self, path):
        self.file = docx.Document(path)
        captions = [p.text for p in self.file.paragraphs if p.style.name == "Caption"]
        grids = [[[c.text for c in row.cells] for row in t.rows] for t in self.file.tables]
        self.tables = dict(zip([c for c in captions if c.startswith("Table")], grids, strict=True))
        self.body = " ".join(p.text for p in self.file.paragraphs).partition(" Appendix ")[0]


def table(report, words):
    header, *rows = next(rows for caption, rows in report.tables.items() if words in caption)
    return pd.DataFrame(rows, columns=header).set_index(header[0])


def assert_shows(text, values):
    """Compare the numbers of a cell with `values`, to the digits that are printed."""
    printed = re.findall(r"-?[\d,]+\.?(\d*)", text)
    numbers = [float(n.replace(",", "")) for n in re.findall(r"-?[\d,]+\.?\d*", text)]
    for number, decimals, value in zip(numbers, printed, values, strict=True):
        assert abs(number - value) <= 0.5001 * 10.0 ** -len(decimals), (text, values)


@pytest.fixture(params=[("html", HtmlReport), ("docx", WordReport)], ids=["html", "docx"])
def written(request, tmp_path, monkeypatch):
    """Write a result's report without its figures, which are slow, and read it back."""
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    suffix, reader = request.param

    def write(result, **options):
        result.report(tmp_path / f"report.{suffix}", **options)
        return reader(tmp_path / f"report.{suffix}")

    return write


def test_a_review_has_the_fits_numbers_and_its_names_stay_text(written):
    res = sy.SlopeMeta(SHEET).fit_by_term()
    report = written(res, per={"age": 10}, units={"age": "years"})
    assert table(report, "Characteristics").index.tolist() == NAMES
    assert "script" not in getattr(report, "tags", ())
    pooled = table(report, "Pooled estimates")
    assert pooled.index.tolist() == ["Age, per 10 years", "BMI 30 or more"]
    sensitivity = table(report, "other assumptions")
    for row, (name, per) in enumerate([("age", 10), (res.table.index[1], 1)]):
        figures = res.table.loc[name]
        ratios = np.exp(per * figures[["coef", "ci_lower", "ci_upper", "pi_lower", "pi_upper"]])
        assert_shows(pooled["Odds ratio (95% CI)"].iloc[row], ratios[:3])
        assert_shows(pooled["95% prediction interval"].iloc[row], ratios[3:])
        assert_shows(pooled["I²"].iloc[row], [100 * figures.i2])
        assert_shows(pooled["p"].iloc[row], [figures.pvalue])
        assert_shows(table(report, "Heterogeneity")["τ²"].iloc[row], [per**2 * figures.tau2])
        pet = res[name].sensitivity().loc["PET", ["coef", "ci_lower", "ci_upper"]]
        assert_shows(sensitivity["PET"].iloc[row], np.exp(per * pet.astype(float)))
    assert not any("0.000" in row for rows in report.tables.values() for row in rows)
    assert not CODE.search(report.body)


@pytest.fixture(scope="module")
def risk_model():
    papers = sy.datasets.load("nhanes_logit_models").query("study in ['part 1', 'part 2']")
    formula = "diabetes ~ age + C(sex) + np.log(hdl)"
    return sy.LogitGNLS.from_formula(formula, papers, reference=NHANES.query("part == 0")).fit()


def test_a_risk_model_has_the_fits_numbers_and_says_how_each_was_measured(written, risk_model):
    res, new = risk_model, NHANES.query("part == 6")
    report = written(res, data=new, thresholds=[0.1, 0.2], folds=2)
    cohort = table(report, "Characteristics of the cohort").iloc[:, 0]
    ages = NHANES.query("part == 0").age
    assert_shows(cohort["Age, mean (SD)"], [ages.mean(), ages.std()])
    ratios = table(report, "Odds ratios of the model")
    assert ratios.index.tolist() == ["Sex: male, against female", "Age", "Log of HDL"]
    for text, values in zip(ratios.iloc[:, 0], res.ratios().to_numpy(), strict=True):
        assert_shows(text, values[:3])
    assert ratios.p["Age"] == "<0.001"
    published = res.model.validate_studies(new)
    shown = table(report, "Each published equation")["AUC (95% CI)"]
    assert_shows(shown["part 1"], published.loc["part 1", ["auc", "auc_lower", "auc_upper"]])

    measured = table(report, "Discrimination").set_index("Measured", append=True)
    validated = res.validate(new, intervals=True)
    assert_shows(measured.AUC["This model", "On new rows"], validated.loc["auc"])
    folds = res.cross_validate(folds=2, rivals=True)
    for model, row in (("This model", "this fit"), ("Stacking", "stacking")):
        assert_shows(measured.AUC[model, "Cross-validated"].split()[0], [folds.auc[row]])
    apparent = res.validate(NHANES.query("part == 0")).brier
    assert_shows(measured["Brier score"]["This model", "Apparent"].split()[0], [apparent])
    benefit = table(report, "Net benefit for each 100 people, on new rows")["This model"]
    assert_shows(" ".join(benefit), 100 * res.net_benefit(new, [0.1, 0.2]).model)
    assert not CODE.search(report.body)


def test_a_cox_model_is_measured_at_its_time_and_fitted_rows_are_called_apparent(written):
    patients = sy.datasets.load("breast_cancer")[::10]
    papers = typed("study,age,nodes,S0(5),mean LP,n\nAsh,0.01,0.08,0.6,0.8,900")
    model = sy.CoxGNLS.from_formula(
        "years ~ age + nodes", papers, reference=patients, status="event"
    )
    res = model.fit()
    report = written(res, times=5, data=patients, folds=2)
    measured = table(report, "Discrimination").loc["This model"].set_index("Measured")
    assert measured.index.tolist() == ["Apparent, on the given rows", "Apparent", "Cross-validated"]
    for row, wanted in (
        ("Apparent", res.validate(patients, times=5)),
        ("Cross-validated", res.cross_validate(folds=2, times=5).loc["this fit"]),
    ):
        cells = measured.loc[row, ["C", "O/E", "Brier score"]].str.split().str[0]
        assert_shows(" ".join(cells), wanted[["c_index", "observed_over_expected", "brier"]])


def test_word_has_headings_captions_and_figures_at_300_dpi(tmp_path):
    sy.SlopeMeta(SHEET[:4]).fit().report(tmp_path / "review.DOCX")
    file = docx.Document(tmp_path / "review.DOCX")
    headings = [p.text for p in file.paragraphs if p.style.name == "Heading 1"]
    assert headings == ["Methods", "Results", "Limitations", "References", "Appendix"]
    (shape,) = file.inline_shapes
    with zipfile.ZipFile(tmp_path / "review.DOCX") as archive:
        pixels = imread(io.BytesIO(archive.read("word/media/image1.png"))).shape[1]
    assert pixels / shape.width.inches > 299
    assert shape.width.inches <= 6.5


def test_a_report_that_cannot_be_written_leaves_the_old_file(tmp_path, monkeypatch, risk_model):
    res = sy.SlopeMeta(SHEET[:4]).fit()
    for name in ("old.pdf", "old.xlsx", "old.docx"):
        (tmp_path / name).write_text("old")
    for name in ("old.pdf", "old.xlsx"):
        with refused(name[3:], ".html", ".docx"):
            res.report(tmp_path / name)
    with refused("per gives units for 'C(sex)[T.male]'"):
        risk_model.report(tmp_path / "old.docx", per={"C(sex)": 2})
    with refused("folds"):
        risk_model.report(tmp_path / "old.docx", folds=1)
    monkeypatch.setattr(document, "_drawn", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        res.report(tmp_path / "old.docx")
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match="pip install python-docx"):
        res.report(tmp_path / "old.docx")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"] * 3


@pytest.mark.parametrize(
    ("values", "ratio", "text"),
    [
        ((1.3456, 1.1, 1.6512), True, "1.35 (1.10 to 1.65)"),
        ((1.00312, 1.0011, 1.0052), True, "1.0031 (1.0011 to 1.0052)"),
        ((12.34, 0.0042, 1234.5), True, "12.3 (0.0042 to 1,234)"),
        ((0.00001, -0.0123, 0.0123), False, "0.000 (-0.012 to 0.012)"),
        ((1234.56, 1000.2, 1468.9), False, "1,235 (1,000 to 1,469)"),
        ((2e-9, 1e-9, 3e-9), False, "2.00e-09 (1.00e-09 to 3.00e-09)"),
        ((0.5, np.nan, np.nan), False, "0.500"),
    ],
)
def test_digits_suit_the_estimate(values, ratio, text):
    assert with_limits(values, ratio) == text
    assert [*map(p_value, (0.00099, 0.0314, np.nan))] == ["<0.001", "0.031", ""]
