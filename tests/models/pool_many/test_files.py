"""A file for each study, as programs write them, and the alignment of alleles."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
from tests.support import ROOT, local_cluster, refused

N = 150
NAMES = np.char.add("rs", np.arange(100, 100 + N).astype(str))
PAIRS = np.array([list(pair) for pair in ("AG", "TC", "CA", "GT", "AT")] * (N // 5))
OTHER_STRAND = np.vectorize(dict(zip("ACGT", "TGCA", strict=True)).get)


def drawn(seed):
    """Return a study's effects for the first allele of PAIRS, and its rows as it has them."""
    rng = np.random.default_rng(seed)
    se, swapped = rng.uniform(0.02, 0.1, N), rng.random(N) < 0.4
    beta, pairs = rng.normal(0.1, se), np.where(swapped[:, None], PAIRS[:, ::-1], PAIRS)
    flipped = (rng.random(N) < 0.3) & (np.arange(N) % 5 < 4)
    pairs = np.where(flipped[:, None], OTHER_STRAND(pairs), pairs)
    b = np.where(swapped, -beta, beta)
    rows = pd.DataFrame({"id": NAMES, "e": pairs[:, 0], "o": pairs[:, 1], "b": b, "se": se})
    rows = rows.assign(z=b / se, p=2 * special.ndtr(-np.abs(b / se)), pos=np.arange(N) + 1, chrom=7)
    rows = rows.assign(
        ratio=np.exp(b), low=np.exp(b - 1.959964 * se), high=np.exp(b + 1.959964 * se)
    )
    return beta, se, rows.sample(frac=1, random_state=seed)


#: Each program's separator, and its headers with what they hold.
PROGRAMS = {
    "GWAS-SSF": "\t",
    "PLINK 1.9": "   ",
    "PLINK 2": "\t",
    "regenie": " ",
    "SAIGE": "\t",
    "METAL": "\t",
    "PLINK 1.9, logistic": "  ",
    "a spreadsheet": ";",
}


def as_written(program, r):
    first = r.e < r.o
    plink = {"CHR": r.chrom, "SNP": r.id, "BP": r.pos, "A1": r.e}
    odds = {"OR": r.ratio, "SE": r.se, "L95": r.low, "U95": r.high}
    return pd.DataFrame(
        {
            "GWAS-SSF": {"chromosome": r.chrom, "base_pair_location": r.pos, "effect_allele": r.e}
            | {"other_allele": r.o, "odds_ratio": r.ratio, "standard_error": r.se}
            | {"effect_allele_frequency": "#NA", "p_value": r.p, "rsid": r.id}
            | {"variant_id": "7_" + r.pos.astype(str) + "_A_G"},
            "PLINK 1.9": plink | {"F_A": 0.3, "A2": r.o, "CHISQ": r.z**2, "P": r.p} | odds,
            "PLINK 1.9, logistic": plink
            | {"TEST": "ADD", "NMISS": 900}
            | odds
            | {"STAT": r.z, "P": r.p},
            "PLINK 2": {"#CHROM": r.chrom, "POS": r.pos, "ID": r.id, "REF": r.e.where(first, r.o)}
            | {"ALT": r.o.where(first, r.e), "A1": r.e, "FIRTH?": "N", "TEST": "ADD", "OBS_CT": 900}
            | {"OR": r.ratio, "LOG(OR)_SE": r.se, "Z_STAT": r.z, "P": r.p, "ERRCODE": "."},
            "regenie": {
                "CHROM": r.chrom,
                "GENPOS": r.pos,
                "ID": r.id,
                "ALLELE0": r.o,
                "ALLELE1": r.e,
            }
            | {"A1FREQ": 0.3, "N": 900, "TEST": "ADD", "BETA": r.b, "SE": r.se, "CHISQ": r.z**2}
            | {"LOG10P": -np.log10(r.p), "EXTRA": "NA"},
            "SAIGE": {
                "CHR": r.chrom,
                "POS": r.pos,
                "MarkerID": r.id,
                "Allele1": r.o,
                "Allele2": r.e,
            }
            | {"AC_Allele2": 500, "AF_Allele2": 0.3, "BETA": r.b, "SE": r.se, "Tstat": r.z / r.se}
            | {"var": r.se**-2, "p.value": r.p, "p.value.NA": r.p, "Is.SPA": "false"},
            "METAL": {"MarkerName": r.id, "Allele1": r.e.str.lower(), "Allele2": r.o.str.lower()}
            | {
                "Effect": r.b,
                "StdErr": r.se,
                "P-value": r.p,
                "Direction": np.where(first, "+-?", "++-"),
            },
            "a spreadsheet": {"snp": r.id, "EA": r.e, "NEA": r.o, "Beta": r.b, "S.E.": r.se},
        }[program]
    )


def write(path, table, separator):
    text = table.to_csv(sep="\t", index=False, float_format="%.7g")
    text = text.replace("\t", separator).replace("0.", "0," if separator == ";" else "0.")
    if len(separator) > 1:  # PLINK pads each line at both ends
        text = "".join(f" {line} \n" for line in text.splitlines())
    path.write_bytes(gzip.compress(text.encode()) if path.suffix == ".gz" else text.encode())
    return path


def test_the_files_of_programs_pool_to_the_inverse_variance_mean(tmp_path):
    files, effects, weights = {}, [], []
    for seed, (program, separator) in enumerate(PROGRAMS.items()):
        beta, se, rows = drawn(seed)
        table = as_written(program, rows)
        if program == "PLINK 2":
            table = pd.concat([table, table.assign(TEST="AGE", OR=3.0), table[:2].assign(ID=".")])
        files[program] = write(tmp_path / f"{seed}.{'gz' if seed % 2 else 'txt'}", table, separator)
        effects.append(beta), weights.append(se**-2)
    pooled = sy.pool_many(files, by="SNP", method="fixed")
    assert any("not ADD" in note for note in pooled.attrs["notes"])
    pooled = pooled.droplevel("term").loc[NAMES]
    same = (pooled.effect_allele == PAIRS[:, 0]) | (pooled.other_allele == PAIRS[:, 1])
    same |= (pooled.effect_allele == OTHER_STRAND(PAIRS[:, 0])) & (np.arange(N) % 5 < 4)
    wanted = np.average(effects, weights=weights, axis=0)
    assert_allclose(pooled.coef, np.where(same, wanted, -wanted), atol=1e-6)
    assert_allclose(pooled.se, np.sum(weights, axis=0) ** -0.5, rtol=1e-6)
    assert (pooled.k_studies == len(PROGRAMS)).all()
    assert (pooled.note.str.contains("as written") == (np.arange(N) % 5 == 4)).all()
    del files["METAL"], files["a spreadsheet"]
    assert sy.pool_many(files, by=["chr", "pos"]).k_studies[7, 1, "effect"] == 6


def test_limma_and_deseq2_as_r_writes_them(tmp_path):
    genes, (first, se, _), (second, other_se, _) = np.char.add("G", NAMES), drawn(0), drawn(1)
    limma = pd.DataFrame({"logFC": first, "AveExpr": 7.0, "t": first / se}, genes)
    limma = limma.assign(**{"P.Value": 2 * special.stdtr(20, -limma.t.abs()), "B": limma.t**2 - 5})
    deseq = pd.DataFrame({"baseMean": 80.0, "log2FoldChange": second, "lfcSE": other_se}, genes)
    deseq = deseq.assign(stat=second / other_se, pvalue=2 * special.ndtr(-abs(second / other_se)))
    limma.to_csv(tmp_path / "limma.txt", sep="\t", index_label=False, quoting=2)  # as write.table
    deseq.assign(padj=np.nan).to_csv(tmp_path / "deseq.csv", na_rep="NA")
    wanted = np.average([first, second], weights=[se**-2, other_se**-2], axis=0)
    for a, b in ((tmp_path / "limma.txt", tmp_path / "deseq.csv"), (limma, tmp_path / "deseq.csv")):
        pooled = sy.pool_many({"A": a, "B": b}, by="gene", method="fixed")
        assert_allclose(pooled.coef.droplevel("term")[genes], wanted)


@pytest.mark.parametrize("genes", [3, 3000])
def test_each_study_of_a_long_table_has_its_own_scale(genes):
    rng = np.random.default_rng(0)
    labels = pd.MultiIndex.from_product([range(genes), list("ABC")], names=["gene", "study"])
    se = rng.uniform(0.1, 0.2, len(labels))
    plain = pd.DataFrame({"estimate": rng.normal(0.5, 0.3, len(se)), "std.error": se}, labels)
    plain["statistic"] = plain.estimate / se
    ratios = plain.assign(estimate=plain.estimate.mask(labels.codes[1] == 1, np.exp))
    pooled, wanted = (sy.pool_many(table, by="gene") for table in (ratios, plain))
    assert_allclose(pooled[["coef", "se"]], wanted[["coef", "se"]])
    assert pooled.note.str.contains("In study 'B': .* are ratios").all()


def variant(*pairs):
    rows = [(j, *pair.split("/"), 0.1 * (j + 1)) for j, pair in enumerate(pairs)]
    return pd.DataFrame(rows, columns=["study", "ea", "nea", "beta"]).assign(snp="v", se=0.1)


@pytest.mark.filterwarnings("ignore:Most alleles")
@pytest.mark.parametrize(
    ("pairs", "wanted"),
    [
        (["A/G", "g/a", "T/C", "C/T"], ("A", [0.1, -0.2, 0.3, -0.4], 0)),
        (["A/T", "T/A"], ("A", [0.1, -0.2], 0)),
        (["A/G", "A/C", "G/A"], ("A", [0.1, -0.3], 1)),
        (["A/C", "G/A", "A/G"], ("G", [0.2, -0.3], 1)),
        (["AT/A", "A/AT", "I/D"], ("AT", [0.1, -0.2], 1)),
        (["G/", "A/G", "/"], ("A", [-0.1, 0.2], 1)),
    ],
)
def test_alleles_are_aligned_or_left_out(pairs, wanted):
    (row,) = sy.pool_many(variant(*pairs), by="snp", method="fixed").itertuples()
    assert (row.effect_allele, row.k_studies, row.k_mismatched) == (
        wanted[0],
        len(wanted[1]),
        wanted[2],
    )
    assert row.coef == pytest.approx(np.mean(wanted[1]))
    assert ("do not match" in row.note) == bool(wanted[2])


def test_alleles_and_headers_that_are_not_known():
    first, second = (drawn(seed)[2][["id", "e", "o", "b", "se"]] for seed in (0, 1))
    usual = first.rename(columns={"e": "A1", "o": "A2"})
    wanted = sy.pool_many({1: usual, 2: second.set_axis(usual.columns, axis=1)}, by="id")
    odd = second.rename(columns={"id": "locus", "b": "slope"})
    renames = {"locus": "id", "slope": "coef"}
    for columns, alleles in ((renames, ("e", "o")), ({2: renames}, {2: ("e", "o")})):
        pooled = sy.pool_many({1: usual, 2: odd}, by="id", columns=columns, alleles=alleles)
        assert_frame_equal(pooled, wanted)
    either = second.rename(columns={"e": "Allele1", "o": "Allele2"})
    for other, options, words in (
        (second, {}, ["No alleles", "'2'"]),
        (either, {}, ["Study '2'", "Either of", "alleles="]),
        (odd, {}, ["Study '2'", "by='id'"]),
        (usual, {"alleles": ("x", "y")}, ["'x'", "no table has"]),
        (usual, {"alleles": "A1"}, ["alleles names"]),
    ):
        with refused(*words):
            sy.pool_many({1: usual, 2: other}, by="id", **options)
    with pytest.warns(ValueWarning, match="'e', 'o' looks like alleles"):
        sy.pool_many({1: first, 2: second}, by="id")
    several = pd.concat([variant("A/G", "G/A").assign(term=term) for term in ("snp", "age")])
    with pytest.warns(ValueWarning, match="which of them to turn"):
        sy.pool_many(several, by="snp")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"b": np.nan}, "No row of study 'B'"),
        ({"id": np.char.add("7:", NAMES)}, "No outcome of study 'B' is in any other"),
        ({"ea": "I", "nea": "D"}, "Most alleles of study 'B'"),
        ({"id": ["RS100", *NAMES[1:]]}, "letter case"),
        ({"se": 0.0}, "No outcome could be pooled"),
    ],
)
def test_a_study_that_is_lost_is_warned_of(change, words):
    rows = drawn(0)[2].sort_index().rename(columns={"e": "ea", "o": "nea"}).iloc[:, :5]
    with pytest.warns(ValueWarning, match=words):
        sy.pool_many({"A": rows, "B": rows.assign(**change), "C": rows}, by="id")


def test_a_cell_that_is_no_number_spoils_one_outcome(tmp_path):
    (tmp_path / "a.txt").write_text(
        "## made by hand\nSNP BETA SE\nv1 0.2 0.1\nv2 1.2x 0.1\nv3 NA NA\n"
    )
    pooled = sy.pool_many({"A": tmp_path / "a.txt"}, by="SNP")
    assert pooled.converged.tolist() == [True, False, False]
    assert "'1.2x' is not a number" in pooled.note.iloc[1]
    for text, words in (
        ("", "empty"),
        ("SNP,BETA,SE\n", "no rows"),
        ("SNP,BETA,SE\nv1,1\n", "Expected"),
    ):
        (tmp_path / "a.txt").write_text(text)
        with refused("'A'", words):
            sy.pool_many({"A": tmp_path / "a.txt"}, by="SNP")


def test_the_manuals_dask_dataframe_runs_on_a_cluster():
    page = (ROOT / "docs" / "pool_many.md").read_text(encoding="utf-8")
    code = next(block for block in page.split("```") if "map_partitions" in block)
    table = pd.concat(drawn(seed)[2].assign(study=seed) for seed in range(3))
    table = table[["id", "study", "b", "se"]].rename(columns={"id": "gene"}).reset_index(drop=True)
    scope = {"sy": sy, "table": table}
    with local_cluster() as cluster:
        exec(code.removeprefix("python").replace("npartitions=2", "npartitions=5"), scope)
        computed = scope["pooled"].compute().set_index("gene").loc[NAMES]
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) > 5
    assert_allclose(computed.coef, sy.pool_many(table, by="gene").coef.droplevel("term")[NAMES])
