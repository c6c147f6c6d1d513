"""The fit, inference and leave-one-out that SlopeMeta and DoseResponse share."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from sm_synth.base import meta_notes
from sm_synth.base.inference import Inference, QTest
from sm_synth.base.influence import Refitted
from sm_synth.base.meta_results import METHODS, Options, check_unstructured
from sm_synth.base.moderators import Parameters
from sm_synth.design.matrix import Design
from sm_synth.errors import InputError, choice, flag, positive_integer
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array, Index, Mask, dependent_columns, estimable
from sm_synth.numerics.mixed.between import BetweenFit, fit_again, fit_fixed, fit_likelihood
from sm_synth.numerics.mixed.blocks import Blocks, gls
from sm_synth.numerics.mixed.censoring import Censored
from sm_synth.numerics.mixed.method_of_moments import fit_moments
from sm_synth.numerics.mixed.nested_likelihood import gls_at
from sm_synth.numerics.mixed.riley import UNSTABLE, fit_riley
from sm_synth.numerics.mixed.robust import CR2

Self = TypeVar("Self", bound="BlockProblem")
STUDY = "study"


class BlockProblem:
    """``k`` regressions as blocks, with ``q`` columns that may vary between them.

    As it stands, each regression is an independent study.
    """

    design: Design
    parameters: Parameters
    studies: list[str]
    notes: list[Note]
    covariance_notes: list[Note]
    #: Whether each row estimates one column, so that a column can be fitted by itself.
    rows_are_terms = True

    @property
    def blocks(self) -> Blocks:
        """The arrays of the block engine."""
        raise NotImplementedError

    @property
    def reported_by(self) -> list[Mask]:
        """For each level, which of its units bear on which column."""
        raise NotImplementedError

    @property
    def levels(self) -> list[str]:
        """The names of the levels, outermost first."""
        return [STUDY]

    @property
    def cluster_level(self) -> int:
        """The level whose units are independent."""
        return 0

    @property
    def cluster(self) -> Index:
        """Each regression's independent unit."""
        return np.arange(len(self.studies))

    def blocks_for(self, method: str) -> Blocks:
        """Return the blocks with the within-study covariances that `method` uses."""
        blocks = self.blocks
        return (
            replace(blocks, V=blocks.V * np.eye(blocks.V.shape[1])) if method == "wls" else blocks
        )

    def censored(self, method: str) -> Censored | None:
        """Return those blocks with the rows that are known only by a bound, if there are any."""
        return None

    def qe(self, method: str) -> QTest:
        """Return the weighted residual sum of squares of the fixed fit, as a test."""
        blocks = self.blocks_for(method)
        return QTest.chi2(gls(blocks).rss, blocks.df_resid)

    @property
    def whole(self) -> Blocks:
        """The blocks with any censored rows too, at 0. They serve to count, and not to fit."""
        return self.blocks

    def own_estimates(self, blocks: Blocks) -> Blocks:
        """Return blocks whose rows are each study's estimates of the columns."""
        return blocks

    def free_entries(self, structure: str) -> Mask:
        """Choose the entries of the between-study covariance to estimate."""
        raise NotImplementedError

    def df(self, method: str, free: Mask) -> float:
        """Return the degrees of freedom of t and F."""
        raise NotImplementedError

    def unidentified(self) -> list[int]:
        """List the parameters that the studies cannot tell from those before them."""
        return dependent_columns(self.blocks.W.reshape(-1, len(self.parameters.names)))

    def subset(self: Self, studies: Mask, params: Mask) -> Self:
        """Keep some regressions and parameters."""
        raise NotImplementedError


def options_of(
    method: object, structure: object, cov_type: object, use_t: object, maxiter: object
) -> Options:
    """Check the arguments of ``fit``, and fill in the default of `use_t`."""
    method = choice("method", method, METHODS)
    cov_type = choice("cov_type", cov_type, ("model", "observed", "CR2", "KH"))
    if (method, cov_type) == ("mm", "observed"):
        raise InputError("cov_type='observed' needs a likelihood, and method='mm' has none.")
    return Options(
        method,
        choice("structure", structure, ("unstructured", "diagonal")),
        cov_type,
        flag("use_t", use_t, cov_type in ("CR2", "KH") or method == "pooled_mse"),
        positive_integer("maxiter", maxiter),
    )


@dataclass(frozen=True)
class BlockEstimate:
    """A fit in arrays.

    Attributes
    ----------
    blocks : Blocks
        With the within-study covariances that the method uses.
    free : ndarray of bool, (q, q)
        The entries of the between-study covariance that were estimated. For nested blocks,
        this and the covariance have a diagonal block for each level.
    between : BetweenFit
    rotated : bool
        Whether the moment estimator had negative eigenvalues to remove.
    overall_corr : ndarray or None
        Riley's ``R``.
    worth : ndarray, (k, m), or None
        Where some rows are stand-ins, what each row counts for in degrees of freedom.
    """

    blocks: Blocks
    free: Mask
    between: BetweenFit
    rotated: bool = False
    overall_corr: Array | None = None
    worth: Array | None = None


def estimate(problem: BlockProblem, options: Options, near: Array | None = None) -> BlockEstimate:
    """Fit the coefficients and the between-study covariance, which may be `near` a known one."""
    if censored := problem.censored(options.method):
        return _censored_estimate(problem, options, censored)
    blocks = problem.blocks_for(options.method)
    q = len(problem.design.columns)
    if not options.random:
        between = fit_fixed(blocks)
        return BlockEstimate(blocks, np.zeros(between.omega.shape, dtype=bool), between)
    if options.structure == "unstructured":
        check_unstructured(q)
    free = problem.free_entries(options.structure)
    if options.method == "mm":
        between, rotated = fit_moments(by_study := problem.own_estimates(blocks), free)
        if by_study is not blocks:
            between = BetweenFit(between.omega, gls(blocks, blocks.total(between.omega)))
        return BlockEstimate(blocks, free, between, rotated=rotated)
    if options.method != "riley":
        reml = options.method == "reml"
        between = fit_likelihood(blocks, free, reml=reml, maxiter=options.maxiter, near=near)
        return BlockEstimate(blocks, free, between)

    apart = problem.blocks_for("wls")
    between = fit_likelihood(apart, np.diag(free.diagonal()), reml=True, maxiter=options.maxiter)
    if free.sum() == free.trace():  # with R = I, that is the whole fit
        return BlockEstimate(blocks, free, between, overall_corr=np.eye(q))
    between, corr = fit_riley(apart, free, between.omega.diagonal(), maxiter=options.maxiter)
    return BlockEstimate(blocks, free, between, overall_corr=corr)


def _censored_estimate(problem: BlockProblem, options: Options, rows: Censored) -> BlockEstimate:
    """Fit by likelihood, with a stand-in for each row that is known only by a bound."""
    if options.random and options.structure == "unstructured":
        check_unstructured(len(problem.design.columns))
    free = problem.free_entries(options.structure) & options.random
    weigh = partial(fit_again, free=free, reml=options.restricted, maxiter=options.maxiter)
    between, settled = rows.fit(weigh)
    worth = 1.0 * rows.blocks.seen
    worth[rows.rows] = settled.worth
    return BlockEstimate(rows.standing_in(settled.stand_ins), free, between, worth=worth)


def inference_for(problem: BlockProblem, options: Options, fitted: BlockEstimate) -> Inference:
    """Attach the covariance and degrees of freedom that `options` ask for."""
    fit = fitted.between.fit
    cr2 = None
    nesting = fitted.blocks.nesting
    cov = fit.cov
    if options.cov_type == "CR2":
        level = problem.cluster_level
        cr2 = CR2.of(fit) if nesting is None else CR2.clustered(fit, nesting.blocks_in[level])
        cov = cr2.cov
    elif options.cov_type == "observed":
        assert fitted.between.observed_cov is not None  # options_of refuses the one without
        cov = fitted.between.observed_cov()
    df = problem.df(options.method, fitted.free)
    if (worth := fitted.worth) is not None:
        seen = fitted.blocks.seen
        df = max(df * worth.sum() / seen.sum(), min(df, 1.0))
        shares = worth.sum(axis=0) / seen.sum(axis=0)
        cr2 = cr2 and cr2.discounted(shares[problem.parameters.column])
    return options.inference(fit.params, cov, df, cr2, fit)


def without_cluster(
    problem: BlockProblem, options: Options, omega: Array, cluster: int
) -> Refitted:
    """Fit the model again without one independent unit. `omega` is that of the whole fit."""
    p = len(problem.parameters.names)
    others = problem.cluster != cluster
    rest = problem.subset(others, np.ones(p, dtype=bool))
    params = np.full(p, np.nan)
    if not (kept := ~np.isin(np.arange(p), rest.unidentified())).any():
        return Refitted(params, np.nan, True)
    identified = problem.subset(others, kept)
    fitted = estimate(identified, options, omega if kept.all() else None)
    params[kept] = fitted.between.fit.params
    if not kept.all():  # once a reference level is gone, the others stand for something else
        params[~estimable(rest.whole.W.reshape(-1, p))] = np.nan
    return Refitted(params, identified.qe(options.method).statistic, fitted.between.converged)


def fit_notes(
    problem: BlockProblem,
    options: Options,
    fitted: BlockEstimate,
    inference: Inference,
    of_method: Iterable[Note],
    of_levels: Iterable[Note] = (),
) -> Iterator[Note]:
    """Yield the notes of a fit, among them the model's own, and warn if it did not converge."""
    between, blocks = fitted.between, fitted.blocks
    if not between.converged:
        yield meta_notes.not_converged(_advice(options, fitted))
    yield from problem.notes
    yield from of_method
    if fitted.rotated:
        yield Note(
            "The moment estimate of the between-study covariance had negative eigenvalues, which "
            "were set to zero.",
            code="eigenvalues-truncated",
            advice="That step depends on the terms' units, and method='reml' does not.",
            in_methods=True,
        )
    unit = problem.levels[problem.cluster_level]
    if not options.random:
        qe = QTest.chi2(between.fit.rss, blocks.df_resid)
        if fitted.worth is not None:  # some rows are stand-ins
            qe = problem.qe(options.method)
        yield from meta_notes.heterogeneity(qe, options)
    elif blocks.nesting is not None:
        yield from of_levels
    else:
        yield from meta_notes.between_studies(
            problem.design.names,
            between,
            fitted.free,
            options,
            studies=len(problem.studies),
            df_resid=blocks.df_resid,
        )
    varies = fitted.free.diagonal().reshape(len(problem.levels), -1).any(axis=0)
    reporting = problem.reported_by[problem.cluster_level].sum(axis=0)[varies]
    yield from meta_notes.few_studies(reporting, options, "studies" if unit == STUDY else "groups")
    if options.cov_type == "KH":
        yield from meta_notes.knapp_hartung(between.fit, _scales_by_term(problem, options, fitted))
    yield from meta_notes.sandwich(problem.parameters.names, inference, unit)


def _scales_by_term(
    problem: BlockProblem, options: Options, fitted: BlockEstimate
) -> dict[str, float]:
    """Return each term's residual mean square by itself, at its variances in the whole fit."""
    names = problem.design.names
    scales: dict[str, float] = {}
    if not problem.rows_are_terms or len(names) == 1:
        return scales
    everyone = np.ones(len(problem.studies), dtype=bool)
    for j, name in enumerate(names):
        alone = problem.subset(everyone, problem.parameters.column == j)
        blocks = alone.blocks_for(options.method)
        if blocks.df_resid > 0 and not alone.censored(options.method):
            omega = fitted.between.omega[j :: len(names), j :: len(names)]
            scales[name] = gls_at(blocks, omega).rss / blocks.df_resid
    return scales


def _advice(options: Options, fitted: BlockEstimate) -> str:
    corr = fitted.overall_corr
    if corr is not None and np.linalg.eigvalsh(corr)[0] < 10 * UNSTABLE:
        return (
            "Riley's overall correlation matrix runs towards a singular one, as it does with too "
            "few studies. Use method='reml'."
        )
    if fitted.between.cut_short:
        return (
            "The search was cut short, to bound the time: the studies are too few for so many "
            "variance parameters. Use structure='diagonal', or raise maxiter (now "
            f"{options.maxiter}) tenfold or more to search for longer."
        )
    return f"Raise maxiter (now {options.maxiter}), or use structure='diagonal'."
