"""From a chunk's rows to batches of outcomes of one shape, with a reason for each one left out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sm_synth.models.pool_many.alleles import Alignment, align
from sm_synth.models.pool_many.scales import paired, telling_rows
from sm_synth.numerics.linalg import SINGULAR, Array, Index, Mask
from sm_synth.numerics.mixed.many_blocks import Batch, diagonal, flip, whitening
from sm_synth.readers.outcomes.table import Chunk, Remark

# Small enough for a batch's arrays to stay in the processor's cache.
_CELLS_AT_ONCE = 100_000


class Estimates(NamedTuple):
    """Outcomes with ``q`` terms. `V` is (q, k, n) for a table without covariances."""

    outcomes: Array
    y: Array
    V: Array
    seen: Array


class Prepared:
    """A chunk's estimates and variances, and where each row goes.

    Attributes
    ----------
    start : ndarray, (n + 1,)
        Each outcome's first line in the result, which has one for each of its terms.
    term : ndarray
        The term of each line.
    faults, doubts : dict of Remark
        By outcome. One with a fault is not fitted.
    failed, skipped, assumed : ndarray of bool, (n,)
        Whether an outcome has a fault, rows with no estimate, or covariances taken as zero.
    alignment : Alignment or None
    mismatched : ndarray of bool, (m,)
        The rows that are left out for their alleles.
    unpaired : ndarray of bool, (n,)
        Whether several studies have an outcome, and none gives both of its alleles.
    """

    def __init__(self, chunk: Chunk) -> None:
        n = len(chunk.sizes)
        self.chunk = chunk
        self.faults = dict(chunk.faults)
        self.doubts = chunk.doubts
        self.failed, self.skipped, self.assumed = np.zeros((3, n), dtype=bool)
        self.failed[list(self.faults)] = True
        # A row with no term is at fault or empty, and needs no line of its own.
        self._slot, sizes, self.term = _ranks(chunk.outcome, np.maximum(chunk.term, 0), n)
        self.start = np.append(0, np.cumsum(sizes))
        self._place, self._studies, _ = _ranks(chunk.outcome, np.maximum(chunk.study, 0), n)
        self.coef, self.variance = self._figures()
        self.skipped[chunk.outcome[np.isnan(self.coef)]] = True
        self.alignment: Alignment | None = None
        self.mismatched = np.zeros(len(self.coef), dtype=bool)
        self.unpaired = np.zeros(n, dtype=bool)
        if chunk.alleles is not None:
            self._align(chunk.alleles)
        self._used = used = ~np.isnan(self.coef)
        self._fault(used & (chunk.study < 0), "the study is missing.")
        self._fault(used & (chunk.term < 0), "the term is missing.")
        self._fault(np.isinf(self.coef), "the estimate is not finite.")
        self._fault(used & np.isnan(self.variance), "there is no standard error.")
        wrong = used & ~((self.variance > 1e-300) & (self.variance < 1e300))
        self._fault(wrong, "the standard error must be finite and above zero.")

    def losses(self) -> Counter[tuple[str, int]]:
        """Count each study's rows that are not pooled, or not surely aligned, by cause."""
        chunk = self.chunk
        losses = Counter[tuple[str, int]]()
        causes = {"mismatched": self.mismatched}
        if self.skipped.any() or self.failed.any():
            causes["empty"] = ~self._used & ~self.mismatched & ~self.failed[chunk.outcome]
            causes["failed"] = self.failed[chunk.outcome]
        if (self._studies == 1).any():
            causes["alone"] = (self._studies == 1)[chunk.outcome]
        if self.alignment is not None and self.unpaired.any():
            # One allele that all studies share leaves no more open than an A/T pair does.
            sign = self.alignment.sign
            unsure = (sign != 1) | (self.alignment.pairs[0] < 0)[chunk.outcome]
            causes["unpaired"] = (
                self.unpaired[chunk.outcome] & unsure & (self._used | self.mismatched)
            )
        for cause, rows in causes.items():
            studies, counts = np.unique(chunk.study[rows], return_counts=True)
            losses.update({(cause, int(j)): int(n) for j, n in zip(studies, counts, strict=True)})
        return losses

    def compared(self) -> Array:
        """Return a sample of the pooled rows, as `paired` gives them."""
        chunk = self.chunk
        rows = telling_rows(chunk.outcome, self.coef, self.variance)
        rows = rows[self._used[rows] & ~self.failed[chunk.outcome[rows]]]
        per = np.nan_to_num(chunk.numbers["per"][rows], nan=1.0) if "per" in chunk.numbers else 1.0
        figures = np.array([chunk.study[rows], self.coef[rows] / per, self.variance[rows] / per**2])
        return paired(self.start[chunk.outcome[rows]] + self._slot[rows], figures)

    def _fault(self, rows: Mask | Index, text: str) -> None:
        for row in np.flatnonzero(rows) if rows.dtype == bool else rows:
            remark = Remark(int(self.chunk.study[row]), int(self.chunk.term[row]), text)
            self.faults.setdefault(int(self.chunk.outcome[row]), remark)
            self.failed[self.chunk.outcome[row]] = True

    def _figures(self) -> tuple[Array, Array]:
        """Return each row's estimate and variance."""
        chunk = self.chunk
        numbers = chunk.numbers
        absent = np.full(len(chunk.term), np.nan)
        coef = numbers["coef"]
        variance = numbers.get("var", absent)
        if (se := numbers.get("se")) is not None:
            variance = np.where(np.isnan(variance), se * np.abs(se), variance)
        for term, column in chunk.cov.items():
            variance = np.where((chunk.term == term) & ~np.isnan(column), column, variance)
        if "per" in numbers:
            self._fault(
                (numbers["per"] == 0) | np.isinf(numbers["per"]), "per cannot be 0 or infinite."
            )
        return coef, variance

    def _align(self, alleles: Array) -> None:
        """Turn the estimates to one allele, and leave out those whose alleles do not match."""
        outcome = self.chunk.outcome
        used = ~np.isnan(self.coef)
        self.alignment = align(alleles, outcome, used, len(self.failed))
        sign = self.alignment.sign
        self.mismatched = used & (sign == 0)
        if self.alignment.unpaired.any():
            estimates = np.bincount(outcome, used, len(self.failed))
            self.unpaired = self.alignment.unpaired & (estimates > 1) & (self._studies > 1)
        self.coef = np.where(self.mismatched, np.nan, self.coef * sign)
        self._fault(
            used & (sign < 0) & (np.diff(self.start) > 1)[outcome],
            "its effect allele is the other studies' other allele. With several terms, it is not "
            "known which of them to turn: align the study first.",
        )

    def batches(self) -> Iterator[Estimates]:
        """Yield outcomes with as many terms, padded to at most twice their studies."""
        chunk = self.chunk
        terms = np.diff(self.start)
        shape = np.where(self.failed, -1, terms * 64 + np.ceil(np.log2(self._studies)).astype(int))
        for wanted in np.unique(shape[~self.failed]):
            outcomes = np.flatnonzero(shape == wanted)
            q = terms[outcomes[0]]
            k = self._studies[outcomes].max()
            rows = np.flatnonzero((shape == wanted)[chunk.outcome] & self._used)
            position = (np.cumsum(shape == wanted) - 1)[chunk.outcome[rows]]
            cell = (self._slot[rows] * k + self._place[rows]) * len(outcomes) + position
            source = np.full((q, k, len(outcomes)), -1)
            source.reshape(-1)[cell] = rows
            if np.count_nonzero(source >= 0) < len(rows):
                twice = rows[source.reshape(-1)[cell] != rows]
                self._fault(
                    twice,
                    "the study has this term twice. Does by tell all outcomes apart?",
                )
            cells = len(outcomes) * k * q * (q if chunk.cov else 1)
            for part in np.array_split(
                np.arange(len(outcomes)), min(len(outcomes), 1 + cells // _CELLS_AT_ONCE)
            ):
                yield self._gathered(outcomes[part], source.take(part, axis=2))

    def _gathered(self, outcomes: Index, source: Index) -> Estimates:
        seen = source >= 0
        q = len(source)
        y = np.where(seen, self.coef[source], 0.0)
        V = np.where(seen, self.variance[source], 1.0)
        terms = self.term[self.start[outcomes] + np.arange(q)[:, None]]
        if q > 1 and self.chunk.cov:
            V = self._covariances(outcomes, source, terms, V)
        else:
            self.assumed[outcomes] = (seen.sum(axis=0) > 1).any(axis=0)
        if "per" in self.chunk.numbers:
            per = np.where(seen, np.nan_to_num(self.chunk.numbers["per"][source], nan=1.0), 1.0)
            y, V = y / per, V / (per[:, None] * per if V.ndim == 4 else per**2)
        if len(self.chunk.factor):
            self._check_levels(source, self.chunk.factor[terms])
        kept = np.flatnonzero(~self.failed[outcomes])
        whole = Estimates(outcomes, y, V, seen)
        return (
            whole if len(kept) == len(outcomes) else Estimates(*(a.take(kept, -1) for a in whole))
        )

    def _covariances(self, outcomes: Index, source: Index, terms: Index, variance: Array) -> Array:
        """Return the matrices, (q, q, k, n), of which a table may give one triangle."""
        seen = source >= 0
        V = np.full((len(source), *source.shape), np.nan)
        for term, column in self.chunk.cov.items():
            if (is_term := terms == term).any():
                np.copyto(V, column[source][:, None], where=is_term[:, None])
        V = np.where(seen[:, None] & seen, V, 0.0)
        diagonal(V)[:] = variance
        if (unknown := np.isnan(V)).any():
            V = np.where(unknown, np.where(flip(unknown), 0.0, flip(V)), V)
            self.assumed[outcomes] = (unknown & flip(unknown)).any(axis=(0, 1, 2))
        sd = np.sqrt(variance)
        corr = V / (sd[:, None] * sd)
        some_row = source.max(axis=0)
        lopsided = (np.abs(corr - flip(corr)) > 0.01).any(axis=(0, 1))
        self._study_fault(some_row[lopsided], "its covariance matrix is not symmetric.")
        singular = ~(diagonal(whitening(corr)) < SINGULAR**-0.5).all(axis=0)
        self._study_fault(some_row[singular], "its covariance matrix is not positive definite.")
        return (V + flip(V)) / 2

    def _study_fault(self, rows: Index, text: str) -> None:
        outcomes = self.chunk.outcome[rows]
        for outcome, study in zip(outcomes, self.chunk.study[rows], strict=True):
            self.faults.setdefault(int(outcome), Remark(int(study), -1, text))
        self.failed[outcomes] = True

    def _check_levels(self, source: Index, factor: Index) -> None:
        """Refuse levels that no study has together, the sign of different reference levels."""
        seen = source >= 0
        for a in np.flatnonzero((factor >= 0).any(axis=1)):
            apart = (factor == factor[a]) & seen.any(axis=1) & ~(seen & seen[a]).any(axis=1)
            doubtful = apart.any(axis=0) & (factor[a] >= 0) & seen[a].any(axis=0)
            self._fault(
                source[a].max(axis=0)[doubtful],
                "other studies have a level that never stands beside this one, so their reference "
                "levels may differ. SlopeMeta can convert them.",
            )


def as_batch(y: Array, V: Array, seen: Mask) -> Batch:
    """Return estimates as a `Batch`, with zero for covariances that the table lacks."""
    return Batch(y, V if V.ndim == 4 else V * np.eye(len(y))[:, :, None, None], seen)


def _ranks(outcome: Index, code: Array, n: int) -> tuple[Index, Index, Index]:
    """Rank the distinct codes within each outcome.

    Returns each row's rank, each outcome's count, and the distinct codes, outcome by outcome.
    """
    width = int(code.max()) + 1
    if width == 1:
        return code.astype(np.intp), np.ones(n, dtype=np.intp), np.zeros(n, dtype=np.intp)
    pair = outcome * width + code
    if n * width <= 8 * len(code):  # a table of all pairs is then cheaper than sorting
        present = np.zeros(n * width, dtype=bool)
        present[pair] = True
        if present.all():
            return code.astype(np.intp), np.full(n, width), np.tile(np.arange(width), n)
        pairs = np.flatnonzero(present)
        position = (np.cumsum(present) - 1)[pair]
    else:
        pairs, position = np.unique(pair, return_inverse=True)
    counts = np.bincount(pairs // width, minlength=n)
    return position - (np.cumsum(counts) - counts)[outcome], counts, pairs % width
