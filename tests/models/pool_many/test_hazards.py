"""What real summary statistics hold that would be pooled wrongly. Each mean is worked by hand."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
from tests.support import refused, typed


def frame(text):
    return pd.read_csv(typed(text.replace("|", "\n")), sep=" ")


def fixed(data, by="SNP", **options):
    return sy.pool_many(data, by=by, method="fixed", **options)


@pytest.fixture
def files(tmp_path):
    """Write each text, with | between its lines, as the file of study a, b and so on."""

    def write(*texts):
        paths = {name: tmp_path / name for name in "abcdef"[: len(texts)]}
        for path, text in zip(paths.values(), texts, strict=True):
            path.write_text(text.replace("|", "\n") + "\n")
        return paths

    return write


def note(pooled, code):
    return next(note for note in pooled.attrs["notes"] if getattr(note, "code", "") == code)


def advised(text, keyword):
    """Return the first value that a message gives for a keyword."""
    value = re.search(keyword + r"=(\{.*?\}|\(.*?\)|False)", text)[1]
    return {keyword: ast.literal_eval(value)}


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.replace({"A": "1", "G": "3"}).astype({"A1": int, "A2": float}),
        lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
        lambda table: table.astype({"A1": "category", "A2": "string"}),
        lambda table: table.assign(A1=table.A1.str.encode("ascii")),
    ],
)
def test_alleles_are_read_whatever_their_type(change):
    head = "SNP A1 A2 BETA SE|"
    tables = {"a": frame(head + "rs1 A G 0.2 0.1"), "b": frame(head + "rs1 G A -0.4 0.1")}
    assert_allclose(fixed({name: change(table) for name, table in tables.items()}).coef, 0.3)


@pytest.mark.parametrize(
    ("header", "name"), [("SNP", "v1"), ("ID", "rs1"), ("locus", "chr1:1500:A:G")]
)
def test_variants_with_no_alleles_are_warned_of(files, header, name):
    data = files(*(f"{header} BETA SE|{name} {beta} 0.1" for beta in (0.2, 0.4)))
    with pytest.warns(ValueWarning, match="no alleles are given"):
        pooled = fixed(data, header)
    assert_allclose(fixed(data, header, **advised(note(pooled, "no-alleles"), "alleles")).coef, 0.3)


@pytest.mark.parametrize(
    ("alleles", "wanted", "mismatched"),
    [("AT", 0.1, 1), ("GCC", 0.25, 1), ("AGT", (0.1 - 0.2 + 0.3) / 3, 0), ("..", 0.15, 0)],
)
def test_without_both_alleles_there_is_a_warning(alleles, wanted, mismatched):
    rows = [("rs1", j, allele, 0.1 * (j + 1), 0.1) for j, allele in enumerate(alleles)]
    with pytest.warns(ValueWarning, match="both of their alleles"):
        pooled = fixed(pd.DataFrame(rows, columns=["SNP", "study", "A1", "BETA", "SE"]))
    assert_allclose(pooled[["coef", "k_mismatched"]], [[wanted, mismatched]])
    assert "both alleles" in pooled.note.iloc[0]


def test_each_pair_of_alleles_at_a_site_is_pooled_by_itself(files):
    head = "ID ALLELE0 ALLELE1 BETA SE|"
    data = files(
        head + "rs0 A G 1 0.1|rs1 A G 0.1 0.1|rs1 A C 0.6 0.1|rs2 A G 2 0.1",
        head + "rs1 G T -0.8 0.1|rs1 T C 0.3 0.1|rs2 A G 4 0.1",  # on the other strand
        head + "rs1 A C 0.4 0.1",
    )
    pooled = fixed(data).reset_index()
    assert pooled.SNP.tolist() == ["rs0", "rs1", "rs1", "rs2"]
    assert pooled.effect_allele.tolist() == ["G", "G", "C", "G"]
    assert_allclose(pooled[["coef", "k_studies"]], [[1, 1], [0.2, 2], [0.6, 3], [3, 2]])
    twice = files(head + "rs1 A G 0.1 0.1|rs1 G A 0.6 0.1|rs2 A G 2 0.1")
    assert "twice" in fixed(twice).note.iloc[0]


def test_an_insertion_is_not_a_deletion():
    head = "study CHR POS SNP REF ALT A1 BETA SE|"
    insertion = "4 512 rs1 C CTT CTT"
    deletion = "4 512 rs1 CTT C C"
    table = frame(
        f"{head}a {deletion} 0.9 0.1|b {insertion} 0.2 0.1|c 4 512 rs1 C CTT C -0.4 0.1"
        "|a 4 600 rs2 A G G 0 0.1"
    )
    pooled = fixed(table, ["CHR", "POS"])
    assert_allclose(pooled[["coef", "k_mismatched"]][:1], [[-0.3, 1]])
    assert pooled.effect_allele.iloc[0] == "C"
    without_ref = table.rename(columns={"REF": "x", "ALT": "y"})
    without_ref["A2"] = without_ref.x.where(without_ref.x != table.A1, without_ref.y)
    for pooled in (fixed(table), fixed(without_ref.drop(columns=["x", "y"]), ["CHR", "POS"])):
        assert "An indel was turned" in pooled.note.iloc[0]
    both = frame(
        f"{head}a {insertion} 0.2 0.1|a {deletion} 0.7 0.1|b {deletion} 0.9 0.1"
        f"|b {insertion} 0.4 0.1"
    )
    assert_allclose(fixed(both, ["CHR", "POS"]).coef, [0.3, 0.8])


def test_the_allele_that_plink_omits_is_not_guessed(files):
    head = "ID REF ALT A1 BETA SE|rs0 A G G 0.1 0.1|"
    data = files(head + "rs1 A G,T T 0.2 0.1", head + "rs1 A G,T T 0.4 0.1")
    with pytest.warns(ValueWarning, match="more than two alleles"):
        pooled = fixed(data)
    assert_allclose(pooled.coef, [0.1, np.nan])
    advice = advised(note(pooled, "other-allele-unknown"), "alleles")
    assert_allclose(fixed(data, **advice).coef, [0.1, 0.3])
    head = "ID REF ALT A1 OMITTED BETA SE|"
    data = files(
        head + "rs1 A G,T G A 0.2 0.1|rs1 A G,T T A 0.5 0.1",
        head + "rs1 A G,T A G -0.4 0.1|rs1 A G,T T G 0.9 0.1",
    )
    assert_allclose(fixed(data).coef, [0.3, 0.5, 0.9])


@pytest.mark.parametrize("form", ["hm_{}", "{}_aligned"])
def test_estimates_are_turned_by_their_own_alleles(files, form):
    effect, other, beta = map(form.format, ("effect_allele", "other_allele", "beta"))
    head = f"SNP {effect} {other} {beta} effect_allele other_allele beta se|"
    data = files(head + "rs1 G A 0.15 G A 0.15 0.1", head + "rs1 G A 0.13 A G -0.13 0.1")
    columns = {beta: "coef", "beta": None}
    assert_allclose(fixed(data, columns=columns).coef, 0.14)
    for options in (
        {"alleles": (effect, other)},
        {"alleles": ("effect_allele", "other_allele"), "columns": columns},
    ):
        with pytest.warns(ValueWarning, match="seem to be for"):
            fixed(data, **options)


def test_other_estimates_beside_other_alleles_are_warned_of(files):
    head = "SNP x y turned A1 A2 beta se|"
    rows = "rs1 G A 0.15 G A 0.15 0.1|rs2 C T 0.1 T C -0.1 0.1"
    with pytest.warns(ValueWarning) as caught:
        fixed(files(head + rows, head + rows), columns={"turned": "coef"})
    assert any("are taken to be for 'A1'" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("header", "good", "bad"), [("EXTRA", "NA", "TEST_FAIL"), ("ERRCODE", ".", "UNFINISHED")]
)
def test_a_failed_test_is_left_out(files, header, good, bad):
    head = f"ID A1 A2 BETA SE {header}|" + "".join(f"rs{i} A G 0.1 0.1 {good}|" for i in range(400))
    pooled = fixed(files(f"{head}last A G 0.2 0.1 {good}", f"{head}last A G 9 0.1 {bad}"))
    assert_allclose(pooled[["coef", "k_studies"]][-2:], [[0.1, 2], [0.2, 1]])
    assert note(pooled, "failed-tests").study == "b"


@pytest.mark.parametrize(
    ("tests", "words"),
    [("ADD AGE ADDxAGE", "'ADDxAGE'"), ("ADD DOMDEV", "'DOMDEV'"), ("HOM", "not additive")],
)
def test_an_effect_that_is_not_the_additive_one_is_warned_of(files, tests, words):
    head = "SNP A1 A2 TEST BETA SE|"
    rows = "|".join(f"rs1 A G {test} 0.2 0.1" for test in tests.split())
    with pytest.warns(ValueWarning, match=f"study 'b'.*{words}"):
        fixed(files(head + "rs1 A G ADD 0.4 0.1", head + rows))


@pytest.mark.parametrize("name", ["Total", "Overall (I2 = 0%)", "RE Model"])
def test_a_row_that_pools_the_others_is_warned_of(name):
    table = pd.DataFrame({"gene": "g", "study": ["a", "b", name], "coef": 0.2, "se": 0.1})
    with pytest.warns(ValueWarning, match="If they pool the others"):
        assert note(fixed(table, "gene"), "total-as-study").study == name


@pytest.mark.parametrize(
    ("header", "null", "other"),
    [
        ("OR P", "1 0.98", f"{np.exp(0.2)} {2 * special.ndtr(-2)}"),
        ("OR P", "1.001 1", f"{np.exp(0.2)} {2 * special.ndtr(-2)}"),
        ("BETA Z", "0 0", "0.2 2"),
    ],
)
def test_a_row_of_no_effect_and_no_standard_error_spoils_no_other(files, header, null, other):
    head = f"gene {header}|h {other}|"
    pooled = fixed(files(f"{head}g {null}", f"{head}g {other}"), "gene")
    assert_allclose(pooled[["coef", "se", "k_studies"]][1:], [[0.2, 0.1, 1]])
    assert "Study 'a'" in pooled.note.iloc[1]


@pytest.mark.parametrize("statistic", ["F", "LR"])
def test_a_p_of_zero_is_warned_of_with_the_statistic_that_mends_it(files, statistic):
    head = f"gene logFC {statistic} PValue|h 1.5 25 0.0025|"
    data = files(head + "g 9.4 2209 0", head + "g 9.0 2025 8e-9")
    with pytest.warns(ValueWarning, match="study 'a', p is 0 in 1 row"):
        pooled = fixed(data, "gene")
    pooled = fixed(data, "gene", **advised(note(pooled, "p-of-zero"), "columns"))
    assert_allclose(pooled[["coef", "se"]][1:], [[9.2, 0.2 / np.sqrt(2)]])


@pytest.mark.parametrize(("header", "test"), [("Effect", "P"), ("BETA", "P"), ("Effect", "CHISQ")])
def test_ratios_with_only_an_unsigned_test_are_warned_of(header, test):
    b = np.linspace(-0.2, 0.15, 30)
    tests = {"P": 2 * special.ndtr(-abs(b) / 0.05), "CHISQ": (b / 0.05) ** 2}
    table = pd.DataFrame({"gene": range(30), header: np.exp(b), test: tests[test]})
    data = {"a": table, "b": table}
    with pytest.warns(ValueWarning, match="look like ratios"):
        pooled = fixed(data, "gene")
    pooled = fixed(data, "gene", **advised(note(pooled, "look-like-ratios"), "columns"))
    assert_allclose(pooled.coef, b)
    assert_allclose(pooled.se, 0.05 / np.sqrt(2))


def studies_of(effects, errors):
    rng = np.random.default_rng(0)
    genes = {"gene": range(len(effects))}
    return {
        name: pd.DataFrame(genes | {"coef": rng.normal(effects, se), "se": se})
        for name, se in zip("abc", errors, strict=True)
    }


@pytest.mark.parametrize(("effect", "factor"), [(0.2, 26), (0.2, 6), (0.0, 100)])
def test_a_study_on_a_smaller_scale_is_named(effect, factor):
    data = studies_of(effect * np.linspace(-1, 1, 40), [0.02, 0.02, 0.03])
    wanted = np.average([table.coef for table in data.values()], axis=0, weights=[9, 9, 4])
    data["b"][["coef", "se"]] /= factor
    with pytest.warns(ValueWarning, match="Study 'b' seems to be on another scale"):
        assert note(fixed(data, "gene"), "unlike-scales").study == "b"
    data["b"]["per"] = 1 / factor
    assert_allclose(fixed(data, "gene").coef, wanted)


@pytest.mark.parametrize(("effect", "factor"), [(0.2, 30), (0.0, 15)])
def test_a_study_that_is_only_larger_is_not(effect, factor):
    data = studies_of(effect * np.linspace(-1, 1, 40), [0.05, 0.05 / factor, 0.05])
    assert fixed(data, "gene").attrs["notes"] == []


@pytest.mark.parametrize(
    ("by", "first", "second"),
    [
        ("CHR POS", "23 8800", "X 8800"),
        ("CHR POS", "7 8800", "chr7 8800"),
        ("SNP", "23:8800:A:G", "chrX_8800_A_G"),
        ("gene", "ENSG00000130203.9", "ENSG00000130203.10"),
        ("gene", "NM_000041", "NM_000041.4"),
    ],
)
def test_two_names_of_one_outcome_meet_unless_a_study_has_both(files, by, first, second):
    head = f"{by} A1 A2 BETA SE|"
    first, second = f"{first} A G 0.2 0.1", f"{second} A G 0.4 0.1"
    pooled = fixed(files(head + first, head + second), by.split())
    assert_allclose(pooled.coef, [0.3])
    assert "1 name" in note(pooled, "names-joined")
    pooled = fixed(files(f"{head}{first}|{second}", head + second), by.split())
    assert_allclose(pooled[["coef", "k_studies"]], [[0.2, 1], [0.4, 2]])


@pytest.mark.parametrize(
    "text",
    [
        "Table S1. Estimate, SE and p||gene,beta,se|g,0.2,0.1",
        "Table S1,,|Discovery cohort,,|gene,beta,se|g,0.2,0.1",
        "Results of 2021|gene beta se|g 0.2 0.1",
    ],
)
def test_titles_above_the_header_are_skipped(files, text):
    pooled = fixed(files(text, "gene beta se|g 0.4 0.1"), "gene")
    assert_allclose(pooled.coef, [0.3])
    assert text[:8] in note(pooled, "lines-skipped")


def test_row_names_may_be_numbers_but_not_the_numbers_of_the_rows(files):
    data = files("logFC t|7157 0.2 2|348 1 10", ",logFC,t|348,2,20|7157,0.4,4")
    indexed = pd.read_csv(data["b"], index_col=0)
    for second in (data["b"], indexed):
        assert_allclose(fixed({"a": data["a"], "b": second}, "gene").coef, [0.3, 1.5])
    for text in ("logFC t|2 0.2 2|1 1 10", "probe logFC t|90 x 0.2 2|12 y 1 10"):
        with refused("by='gene'", "columns={'': 'gene'}"):
            fixed(files(text), "gene")
        assert_allclose(fixed(files(text), "gene", columns={"": "gene"}).coef, [0.2, 1])


@pytest.mark.parametrize(("by", "empty"), [("rsid", "NA"), ("SNP", "#NA"), ("SNP", ".")])
def test_an_empty_column_of_names_gives_way_to_a_full_one(files, by, empty):
    head = "rsid variant_id ea oa beta se|"
    data = files(*(f"{head}{empty} 1_500_A_G A G {beta} 0.1" for beta in (0.2, 0.4)))
    assert fixed(data, by).coef.to_dict() == pytest.approx({("1_500_A_G", "effect"): 0.3})
    late = head + f"{empty} 1_500_A_G A G 0.1 0.1|" * 400 + "rs1 1_900_A_G A G 0.2 0.1"
    assert fixed(files(late), by).index.tolist() == [("rs1", "effect")]


@pytest.mark.parametrize("column", ["study", "term"])
def test_an_empty_column_of_labels_is_refused(column):
    table = frame("gene study term coef se|g a x 0.2 0.1|g b x 0.4 0.1")
    with refused("is empty"):
        fixed(table.assign(**{column: None}), "gene")
