"""The registry of columns. Every reader, the manual's table and the template follow it."""

from __future__ import annotations

import enum
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

from sm_synth.evidence.measures import RATIO_MEASURES, Measure
from sm_synth.text.cells import MARKS

#: The columns of the ratios whose kind is known.
RATIO_COLUMNS = tuple(measure.value for measure in RATIO_MEASURES)
#: The columns that take a Cox equation's linear predictor to a risk.
COX_BASELINE = ("baseline_survival", "horizon", "mean_lp")


class CellKind(enum.Enum):
    """The kinds of cell. Each has one reader, which takes all of a cell or refuses it."""

    NAME = enum.auto()
    NUMBER = enum.auto()
    #: A number in which ``1,204`` is over a thousand.
    COUNT = enum.auto()
    AMOUNT = enum.auto()
    RANGE = enum.auto()
    CONDITION = enum.auto()
    ADJUSTERS = enum.auto()
    DESIGN = enum.auto()
    FORMULA = enum.auto()
    #: One of a few words.
    CHOICE = enum.auto()


class Scope(enum.Enum):
    """What has one value. Beyond a row, it is enough to write that once."""

    ROW = "row"
    REGRESSION = "regression"
    STUDY = "study"


@dataclass(frozen=True)
class Column:
    """One column. Its headers are written without letter case, spaces and punctuation.

    Attributes
    ----------
    name : str
    kind : CellKind
    scope : Scope
    headers : str
        These, and the name unless it is among the `loose`, always stand for the column.
    weak : str
        These stand for it only if no other column does.
    loose : str
        These, as programs print them, stand for it only if its cells fit too.
    in_doses : str or None
        If a dose-response table reads it by category, the further headers that it has there.
    figure : {"estimate", "precision", "test", ""}
    carried : bool
        Whether it stays among a table's other columns, so that it can be a moderator too.
    around : str
        A pattern of what may stand around its number, which is the pattern's one group.
    stating : str
        A pattern of further headers. Its one group is a figure that the header states.
    choices : tuple of str
        What the template offers.
    hint : str
        What to type, if the template has the column.
    """

    name: str
    kind: CellKind
    scope: Scope = Scope.ROW
    headers: str = ""
    weak: str = ""
    loose: str = ""
    in_doses: str | None = None
    figure: str = ""
    carried: bool = False
    around: str = ""
    stating: str = ""
    choices: tuple[str, ...] = ()
    hint: str = ""

    @property
    def numeric(self) -> bool:
        """Whether every cell is a number."""
        return self.kind in (CellKind.NUMBER, CellKind.COUNT)

    def stated_in(self, header: str) -> str | None:
        """Return the ``10`` of a header such as ``S0(10)``."""
        match = re.fullmatch(self.stating, header.strip(MARKS), re.I) if self.stating else None
        return match[1] if match else None


@lru_cache(maxsize=4096)
def bare(header: str) -> str:
    """Return a header without its letter case, spaces and punctuation."""
    return re.sub(rf"[\W_{MARKS}]", "", header.lower())


class Schema(Mapping[str, Column]):
    """The columns of one kind of table, by name."""

    def __init__(self, columns: Iterable[Column]) -> None:
        self._columns = {column.name: column for column in columns}
        self._by_header: dict[str, dict[str, str]] = {
            kind: {} for kind in ("certain", "carried", "weak", "loose")
        }
        self._stating = [column for column in self._columns.values() if column.stating]
        for name, column in self._columns.items():
            certain = [] if bare(name) in column.loose.split() else [bare(name)]
            for header in (*certain, *column.headers.split()):
                self._by_header["carried" if column.carried else "certain"][header] = name
            for kind in () if column.carried else ("weak", "loose"):
                self._by_header[kind] |= dict.fromkeys(getattr(column, kind).split(), name)

    def __getitem__(self, name: str) -> Column:
        return self._columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __hash__(self) -> int:
        return id(self)

    def __eq__(self, other: object) -> bool:
        return self is other

    def named_by(self, header: str, kind: str = "certain") -> str | None:
        """Return the column that a header names: a certain, carried, weak or loose one."""
        for column in self._stating if kind == "carried" else ():
            if column.stated_in(header):
                return column.name
        known = self._by_header[kind]
        return known.get("".join(header.lower().split())) or known.get(bare(header))

    def figures(self, *kinds: str) -> tuple[str, ...]:
        """Name the columns that hold some kinds of figure."""
        return tuple(name for name, column in self._columns.items() if column.figure in kinds)


NAME, NUMBER, COUNT, RANGE = CellKind.NAME, CellKind.NUMBER, CellKind.COUNT, CellKind.RANGE
_REGRESSION, _STUDY = Scope.REGRESSION, Scope.STUDY
_BRACKETS = r"[(\[](.+)[)\]]"
#: The names of a ratio that mean nothing else. Its others, such as ``PR``, are loose headers.
_CERTAIN = {
    Measure.ODDS_RATIO: "or oddsratio aor adjustedor",
    Measure.RISK_RATIO: "rr riskratio relativerisk adjustedrr",
    Measure.RATE_RATIO: "irr rateratio",
    Measure.HAZARD_RATIO: "hr hazardratio ahr adjustedhr",
}


def _ratio_column(measure: Measure) -> Column:
    certain = _CERTAIN.get(measure, "").split()
    loose = [alias for alias in measure.aliases if alias not in certain]
    if measure is Measure.ODDS_RATIO:
        loose.append("oddsratioest")  # in SAS's ODS tables
    headers = " ".join(header for header in certain if header != measure)
    return Column(measure.value, NUMBER, headers=headers, loose=" ".join(loose), figure="estimate")


_COEFFICIENTS = " ".join(
    f"log{alias} ln{alias}" if measure.is_ratio else alias
    for measure in Measure
    for alias in measure.aliases
)

#: A row for each coefficient.
STUDIES = Schema(
    [
        Column(
            "study",
            NAME,
            _STUDY,
            loose="studyid studyname slab studlab authoryear authorsyear authorandyear "
            "firstauthoryear firstauthorandyear studyauthoryear authorpublicationyear",
            hint="The paper. Give separate samples separate names",
        ),
        Column(
            "model",
            NAME,
            _REGRESSION,
            carried=True,
            hint="Which of the paper's regressions, if it has several: crude, Model 2",
        ),
        Column(
            "term",
            NAME,
            headers="parm",
            weak="variable predictor covariate parameter",
            loose="variables predictors covariates parameters exposure riskfactor regressor "
            "varname variablename independentvariable",
            hint="The variable",
        ),
        Column("level", NAME, carried=True, hint="The category of a categorical variable"),
        Column("category", NAME, carried=True),
        Column(
            "range",
            RANGE,
            carried=True,
            in_doses="",
            hint="The category of a continuous variable: <25, 25-30, 30+, Q4",
        ),
        Column("dose", RANGE, carried=True, in_doses=""),
        Column("reference_level", NAME),
        Column("per", CellKind.AMOUNT, hint="The amount that the estimate is for: 10, 1 SD"),
        Column(
            "measure",
            CellKind.CHOICE,
            _REGRESSION,
            carried=True,
            choices=(
                *(measure.upper() for measure in Measure),
                "beta",
                *(f"log {measure.upper()}" for measure in RATIO_MEASURES),
            ),
            hint="What kind of number the estimate is",
        ),
        Column(
            "coef",
            NUMBER,
            headers="estimate coefficient coeff",
            weak="b beta \u03b2",
            loose="yi te es est effect effectsize effectestimate pointestimate parameterestimate "
            "coefficients unstandardizedb unstandardisedb unstandardizedcoefficientsb value "
            f"logodds logfc log2fc logfoldchange log2foldchange {_COEFFICIENTS}",
            figure="estimate",
            hint="The estimate as printed, or ref for a reference category",
        ),
        Column(
            "ratio",
            NUMBER,
            loose="ratio expb exp\u03b2 expbeta expcoef expest expestimate",
            figure="estimate",
        ),
        *map(_ratio_column, RATIO_MEASURES),
        Column("points", NUMBER, carried=True),
        Column(
            "ci_lower",
            NUMBER,
            headers="conflow lowerci cilow lcl lci lower95ci 95cilower",
            weak="lower ll",
            figure="precision",
            around=r"[(\[](.+?)[,;]?",
            hint="The lower limit of its 95% interval",
        ),
        Column(
            "ci_upper",
            NUMBER,
            headers="confhigh upperci cihigh ucl uci upper95ci 95ciupper",
            weak="upper ul",
            figure="precision",
            around=r"(.+)[)\]]",
            hint="The upper limit",
        ),
        Column("ci_level", NUMBER, loose="conflevel confidencelevel", around=r"(.+?) ?%"),
        Column(
            "se",
            NUMBER,
            headers="stderr stderror standarderror bse",
            loose="sei sete seb se\u03b2 sebeta secoef coefficientsstderror selogor selnor selogrr "
            "selnrr seloghr selnhr oimstderr eimstderr logorse lfcse",
            figure="precision",
            around=_BRACKETS,
            hint="Or else its standard error, which for a ratio is that of its logarithm",
        ),
        Column(
            "robust_se",
            NUMBER,
            loose="robustse robuststderr robuststderror robuststandarderror linearizedstderr",
            figure="precision",
            around=_BRACKETS,
        ),
        Column("ratio_se", NUMBER, loose="ratiose", figure="precision"),
        Column("var", NUMBER, headers="variance", loose="vi", figure="precision"),
        Column("t", NUMBER, headers="statistic tvalue tstat tstatistic", figure="test"),
        Column("z", NUMBER, headers="zvalue zstat", figure="test"),
        Column(
            "wald",
            NUMBER,
            loose="wald waldchisquare waldchisq chisquare chisq waldchi2 wald\u03c72 waldstatistic",
            figure="test",
        ),
        Column(
            "p",
            NUMBER,
            headers="pvalue pval p>|t| p>|z| pr(>|t|) pr(>|z|)",
            loose="sig pr>chisq probchisq probt probz pr>|t| pr>|z|",
            figure="test",
            around=r"p ?= ?(.+)",
            hint="Or else its exact p",
        ),
        Column("df", COUNT, headers="dof"),
        Column("rounding", NUMBER, loose="rounding"),
        Column(
            "n",
            COUNT,
            _REGRESSION,
            headers="nobs samplesize",
            in_doses="total participants subjects",
            around=r"n ?= ?(.+)",
            hint="The number of people in the regression",
        ),
        Column(
            "events",
            COUNT,
            _REGRESSION,
            in_doses="cases case ncases noofcases deaths",
            hint="How many of them had the outcome",
        ),
        Column(
            "person_time",
            COUNT,
            carried=True,
            in_doses="personyears personyrs peryears pyears py pyrs personmonths",
        ),
        Column("mse", NUMBER, _REGRESSION),
        Column(
            "baseline_survival",
            NUMBER,
            _REGRESSION,
            headers="s0 s0t",
            carried=True,
            stating=r"(?:s_?[0\u2080]|baseline[ _]survival) ?\((?:t ?= ?)?(\d[^()]*)\)",
        ),
        Column("horizon", NUMBER, _REGRESSION, carried=True),
        Column("mean_lp", NUMBER, _REGRESSION, headers="meanlinearpredictor", carried=True),
        Column("formula", CellKind.FORMULA, _REGRESSION),
        Column(
            "adjusted_for",
            CellKind.ADJUSTERS,
            _REGRESSION,
            headers="adjusters adjustment adjustments controlledfor",
            weak="covariates covariables confounders confoundingfactors adjustedvariables "
            "adjustedcovariates adjustedconfounders adjustedfactors adjustmentvariables "
            "adjustmentfactors adjustmentset variablesadjustedfor covariatesadjustedfor "
            "confoundersadjustedfor controlvariables",
            carried=True,
            hint="What else the regression held, and did not print: age, sex and bmi",
        ),
        Column(
            "eligibility",
            CellKind.CONDITION,
            _STUDY,
            headers="eligibilitycriteria entrycriteria inclusioncriteria",
            carried=True,
            hint="Whom the study admitted: women aged 50-69",
        ),
        Column(
            "design",
            CellKind.DESIGN,
            _STUDY,
            headers="studydesign studytype",
            carried=True,
            choices=("cohort", "cross-sectional", "trial", "case-control"),
            hint="How it sampled its people",
        ),
        Column("link", CellKind.CHOICE, _REGRESSION, carried=True),
        Column("link_function", CellKind.CHOICE, _REGRESSION),
        Column("offset_type", CellKind.CHOICE, _REGRESSION),
        Column("regression_id", NAME, _REGRESSION),
        Column("keep_label", NAME),
    ]
)
ESTIMATES = STUDIES.figures("estimate")
TESTS = STUDIES.figures("test")
PRECISION = STUDIES.figures("precision", "test")


def _by_category(column: Column) -> Column:
    if column.in_doses is None:
        return column
    headers = f"{column.headers} {column.in_doses}"
    return replace(column, headers=headers, scope=Scope.ROW, carried=False)


#: A row for each category of a dose. ``id`` and ``type`` are dosresmeta's names.
DOSES = Schema(
    [
        *map(_by_category, STUDIES.values()),
        replace(STUDIES["study"], loose=f"{STUDIES['study'].loose} id"),
        replace(STUDIES["design"], weak="type"),
        Column("controls", COUNT, headers="noncases ncontrols noofcontrols"),
        Column("sd", NUMBER, headers="stddev stdev standarddeviation", carried=True),
    ]
)

#: A row for each outcome, study and term. Of the headers of one column, the first is preferred.
OUTCOMES = Schema(
    [
        *STUDIES.values(),
        Column(
            "variant",
            NAME,
            weak="rsid snp markername markerid id variantid snpid marker rsnumber rs",
            carried=True,
        ),
        Column("gene", NAME, weak="geneid genes symbol genesymbol genename id", carried=True),
        Column("chromosome", NAME, weak="chr chrom", carried=True),
        Column("position", NAME, weak="pos bp genpos basepairlocation", carried=True),
        Column(
            "effect_allele",
            NAME,
            headers="ea codedallele testedallele effallele",
            weak="a1",
            carried=True,
        ),
        Column(
            "other_allele",
            NAME,
            headers="oa nea noneffectallele noncodedallele",
            weak="a2 a0 omitted ax",
            carried=True,
        ),
        Column("test", NAME, carried=True),
    ]
)

_SD = Column("sd", NUMBER, headers="std stddev stdev standarddeviation")

#: A row for each line of a paper's baseline table.
BASELINES = Schema(
    [
        Column("study", NAME, _STUDY),
        Column("variable", NAME, headers="characteristic term"),
        Column("level", RANGE, headers="category"),
        Column("mean", NUMBER, headers="average", figure="estimate"),
        replace(_SD, figure="estimate"),
        Column("percent", NUMBER, headers="% pct percentage", figure="estimate"),
        Column("median", NUMBER, headers="p50", figure="estimate"),
        Column("q1", NUMBER, headers="p25 lowerquartile", figure="estimate"),
        Column("q3", NUMBER, headers="p75 upperquartile", figure="estimate"),
        Column("min", NUMBER, headers="minimum", figure="estimate"),
        Column("max", NUMBER, headers="maximum", figure="estimate"),
        Column("n", COUNT, headers="count"),
        Column("value", NAME, headers="values overall total all"),
    ]
)

#: A row for each variable of a correlation matrix.
MOMENTS = Schema(
    [
        Column("variable", NAME, headers="variables measure measures"),
        Column("n", COUNT, headers="nobs"),
        Column("mean", NUMBER, headers="m means"),
        _SD,
    ]
)

#: A row for each pair of variables in each study.
CORRELATIONS = Schema(
    [
        Column("study", NAME, _STUDY),
        Column("n", COUNT, _STUDY, headers="nobs ni samplesize"),
        Column("var1", NAME),
        Column("var2", NAME),
        Column("r", NUMBER, headers="ri corr correlation"),
    ]
)
