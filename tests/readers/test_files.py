"""The bundled tables, saved in other ways, give the same fits."""

import io
import sys
import zipfile

import pytest
from numpy.testing import assert_allclose

import sm_synth as sy
import sm_synth.formula.api as syf
from sm_synth.readers.sheets import delimited, limits
from tests.support import refused

COHORT = sy.datasets.load("nhanes").query("part == 0")
MODELS = sy.datasets.load("nhanes_logit_models")
RISK = "diabetes ~ age + bmi + hdl + sex"
FITS = {
    "hsb_schools": lambda t: syf.slope_meta("math ~ ses + minority", t, moderators="sector"),
    "jphc_stroke": lambda t: syf.slope_meta("~ age + bmi + hdl", t),
    "berkey_periodontal": lambda t: syf.slope_meta("~ 0 + PD + AL", t, moderators="year"),
    "nhanes_logit_models": lambda t: syf.logit_gnls(RISK, t, reference=COHORT),
    "nhanes": lambda t: syf.logit_gnls(RISK, MODELS, reference=t),
    "nhanes_simple_regressions": lambda t: syf.synthesis("sbp ~ age + bmi + hdl", t),
    "pima_moments": lambda t: syf.moment_ols("glucose ~ bmi + age", t),
    "craft_correlations": lambda t: syf.moment_ols(
        "perf ~ acog + conf", sy.pool_correlations(t, method="fixed")
    ),
}


def csv(frame, encoding="utf-8", edit=str, **options):
    return io.BytesIO(edit(frame.to_csv(index=False, **options)).encode(encoding))


def workbook(frame):
    buffer = io.BytesIO()
    frame.to_excel(buffer, index=False, startrow=2, startcol=1)
    return io.BytesIO(buffer.getvalue())


def with_text_as(kind):
    return lambda f: f.convert_dtypes().astype({c: kind for c in f if f[c].dtype.kind == "O"})


SAVES = {
    "a byte-order mark": lambda f: csv(f, "utf-8-sig"),
    "UTF-16 with tabs": lambda f: csv(f, "utf-16", sep="\t", lineterminator="\r\n"),
    "UTF-16 with no mark": lambda f: csv(f, "utf-16-be"),
    "Windows-1252 with a title": lambda f: csv(f, "cp1252", lambda t: "Donn\xe9es, 2026\n\n" + t),
    "opened as the wrong text": lambda f: io.TextIOWrapper(csv(f, "utf-16"), "utf-8"),
    "decimal commas": lambda f: csv(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: csv(f, decimal=","),
    "Excel's hint": lambda f: csv(f, edit=lambda t: "sep=;\n" + t, sep=";"),
    "upper case": lambda f: csv(f, edit=str.upper),
    "lower case": lambda f: csv(f, edit=str.lower),
    "empty rows": lambda f: csv(f, edit=lambda t: t.replace("\n", "\n\n , \n")),
    "old Mac line ends": lambda f: csv(f, lineterminator="\r"),
    "spaces and a spare separator": lambda f: csv(
        f, edit=lambda t: t.replace(",", " , ").replace("\n", ",\n")
    ),
    "NA for missing": lambda f: csv(f, na_rep="NA"),
    "xlsx": workbook,
    "nullable strings": with_text_as("string"),
    "categories": with_text_as("category"),
}


@pytest.mark.parametrize("name", FITS)
def test_a_table_saved_in_any_way_gives_the_same_fit(name):
    frame = COHORT if name == "nhanes" else sy.datasets.load(name)
    frame = frame.head(90) if name == "hsb_schools" else frame
    wanted = FITS[name](frame).fit()
    for way, save in SAVES.items():
        res = FITS[name](save(frame)).fit()
        assert_allclose([res.params, res.bse], [wanted.params, wanted.bse], rtol=1e-7, err_msg=way)


def test_a_long_file_is_read_like_a_short_one(monkeypatch):
    text = MODELS.to_csv(index=False)
    edits = [
        str,
        lambda t: t.replace("\n", "\n\n"),
        lambda t: t + "part 7,,age,.5**,0.1\nNote: none",
    ]
    wanted = [sy.read_studies(io.StringIO(edit(text))) for edit in edits]
    monkeypatch.setattr(delimited, "_LONG", 0)
    assert [sy.read_studies(io.StringIO(edit(text))) for edit in edits] == wanted
    with refused("ambiguous"):
        sy.read_studies(io.StringIO(text.replace(",644,", ",1.644,")))
    with refused("Row 2", "17 cells"):
        sy.read_studies(io.StringIO(text.replace(",644,", ",1,644,", 1)))


def test_new_rows_may_be_a_file(tmp_path):
    res, path = FITS["nhanes"](COHORT).fit(), tmp_path / "new.csv"
    path.write_text("Age;BMI;HDL;Sex\n50;25,5;40;male\n60;NA;40;female\n60;30;40;NA\n")
    wanted = res.predict({"age": 50, "bmi": 25.5, "hdl": 40, "sex": "male"}).item()
    assert_allclose(res.predict(path), [wanted, float("nan"), float("nan")])
    with refused("'age'", "row 2", "'5O'"):
        res.predict(csv(COHORT.astype({"age": str}).assign(age=lambda f: ["5O", *f.age[1:]])))


def test_what_is_not_text_is_named(monkeypatch):
    with refused("Save it as"):
        sy.read_studies(io.BytesIO(b"\xd0\xcf\x11\xe0\x81\x00\x00\x00"))
    book = workbook(MODELS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="pip install openpyxl"):
        sy.read_studies(book)


def test_a_workbook_is_measured_unpacked(monkeypatch):
    book = workbook(MODELS)
    with zipfile.ZipFile(book, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(10**6))
    book.seek(0)
    monkeypatch.setattr(limits, "MAX_BYTES", 10**5)
    with refused("MB", "limit"):
        sy.read_studies(book)


def test_the_real_limits():
    header = "study,term,coef,se\n"
    with refused("1,000,000 rows"):
        sy.read_studies(io.StringIO(header + "A,x,1,1\n" * 1_000_001))
    with refused("5,000 columns"):
        sy.read_studies(io.StringIO(header.strip() + ",a" * 6000 + "\nA,x,1,1"))
    with refused("'A'", "500 terms"):
        sy.read_studies(io.StringIO(header + "".join(f"A,x{j},1,1\n" for j in range(502))))
