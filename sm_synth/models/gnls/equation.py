"""The fitted model, written out from the raw variables."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from sm_synth.design.predictor import LinearPredictor, Piecewise, linear_predictor
from sm_synth.design.splines import Piece
from sm_synth.errors import choice
from sm_synth.evidence.links import Link
from sm_synth.models.gnls.problem import Problem
from sm_synth.numerics.linalg import Array
from sm_synth.text.expressions import Language, PlainText, Python, R, apply

_INDENT = "    "
_LINEAR = "linear predictor"


class _Forms(NamedTuple):
    """One step of the equation, as a template in each language."""

    text: str
    python: str
    r: str


_MEANS = {
    Link.IDENTITY: _Forms("mean of {outcome} = {}", "{}", "{}"),
    Link.LOGIT: _Forms(
        "probability of {outcome} = 1 / (1 + exp(-{}))", "1 / (1 + np.exp(-{}))", "plogis({})"
    ),
    Link.PROBIT: _Forms(
        "probability of {outcome} = Phi({}), the standard normal distribution function",
        "np.vectorize(__import__('math').erfc)(-{} / np.sqrt(2)) / 2",  # NumPy has none
        "pnorm({})",
    ),
    Link.LOG: _Forms("mean of {outcome} = exp({})", "np.exp({})", "exp({})"),
    Link.COX: _Forms("relative hazard = exp({})", "np.exp({})", "exp({})"),
}
_RISK = _Forms(
    "risk by time t = 1 - exp(-H0(t) * exp({}))",
    "-np.expm1(-np.exp({} + {baseline}))",
    "-expm1(-exp({} + {baseline}))",
)
_RISKS = _Forms(
    _RISK.text,
    "-np.expm1(-np.exp(np.add.outer(np.asarray({}), {baseline})))",
    '-expm1(-exp(outer({}, {baseline}, "+")))',
)
_WHERE_DEFINED = _Forms("", "np.where(\n{},\n{},\n    np.nan,\n)", "ifelse(\n{},\n{},\n    NA\n)")


def equation_of(
    problem: Problem, params: Array, language: str, log_hazards: Mapping[float, float] | None = None
) -> str:
    """Write the model. `log_hazards` are a Cox model's log cumulative baseline hazards, by time."""
    language = choice("language", language, _Forms._fields)
    columns = {variable.name: variable.levels for variable in problem.variables or ()}
    booleans = {variable.name for variable in problem.variables or () if variable.boolean}
    predictor = linear_predictor(problem.design, params, columns, booleans)
    log_hazards = log_hazards or {}
    mean = _MEANS[problem.link]
    if log_hazards:
        mean = _RISK if len(log_hazards) == 1 else _RISKS
    if language == "text":
        return "\n\n".join(_paragraphs(problem, predictor, mean.text, log_hazards))
    writer = Python() if language == "python" else R()
    baselines = tuple(log_hazards.values())
    baseline = writer.write(baselines[0] if len(baselines) == 1 else baselines)
    linear = _as_code(predictor, writer, getattr(_WHERE_DEFINED, language))
    return str(getattr(mean, language).format(linear, baseline=baseline))


def _signed(writer: Language, coefficient: float | None, factors: list[str]) -> str:
    """Write one product of a sum, after its sign."""
    if coefficient is None:
        return f"+ {' * '.join(factors)}"
    product = " * ".join([writer.write(abs(coefficient)), *factors])
    return f"{'-' if coefficient < 0 else '+'} {product}"


def _sum(products: Iterable[str], between: str) -> str:
    return between.join(products).removeprefix("+ ") or "0"


def _polynomial(writer: Language, argument: Any, piece: Piece) -> str:
    shifted = apply("-", argument, piece.origin) if piece.origin else argument
    products = []
    for power, coefficient in enumerate(piece.coefficients.tolist()):
        factor = shifted if power == 1 else apply("**", shifted, float(power))
        if coefficient:
            products.append(_signed(writer, coefficient, [writer.operand(factor)] if power else []))
    return _sum(products, " ")


def _pieces(writer: Language, curve: Piecewise, indent: str) -> str:
    """Write a spline as a sum, with a line for each interval."""
    lines = []
    for piece in curve.pieces:
        inside = apply("from to", curve.argument, piece.low, piece.high)
        if piece.low == -math.inf:
            inside = apply("<", curve.argument, piece.high)
        elif piece.high == math.inf:
            inside = apply(">=", curve.argument, piece.low)
        lines.append(f"+ {writer.write(inside)} * ({_polynomial(writer, curve.argument, piece)})")
    return indent + _sum(lines, "\n" + indent)


def _as_code(predictor: LinearPredictor, writer: Language, where_defined: str) -> str:
    """Write the linear predictor in brackets, as missing for a row that has no prediction."""
    products = []
    for coefficient, factors, curves in predictor.summands:
        # A float comes first, so that a product of narrow integers does not wrap around.
        written = [f"(\n{_pieces(writer, curve, 2 * _INDENT)}\n{_INDENT})" for curve in curves]
        written += map(writer.operand, factors)
        products.append(_signed(writer, coefficient, written))
    total = _INDENT + _sum(products, "\n" + _INDENT)
    conditions = [*predictor.conditions, *(apply("is known", c) for c in predictor.compared)]
    if not conditions:
        return f"(\n{total}\n)"
    return where_defined.format(
        _INDENT + f"\n{_INDENT}& ".join(map(writer.write, conditions)), total
    )


def _paragraphs(
    problem: Problem, predictor: LinearPredictor, mean: str, log_hazards: Mapping[float, float]
) -> Iterator[str]:
    writer = PlainText()
    outcome = next(iter(problem.outcome.names), "the outcome")
    per_unit = ", for an exposure of 1 and an offset of 0" if problem.target.offset else ""
    yield mean.format(_LINEAR, outcome=outcome) + per_unit

    products = []
    splines: list[Piecewise] = []
    for coefficient, factors, curves in predictor.summands:
        written = [writer.operand(factor) for factor in factors]
        written += [f"spline {len(splines) + j}" for j in range(1, len(curves) + 1)]
        splines += curves
        products.append(_signed(writer, coefficient, written))
    yield f"{_LINEAR} =\n{_INDENT}" + _sum(products, "\n" + _INDENT)
    for number, curve in enumerate(splines, 1):
        yield f"spline {number} =\n{_pieces(writer, curve, _INDENT)}"
    if log_hazards:
        lines = ["H0 is the cumulative hazard where the linear predictor is 0:"]
        for time, log_hazard in log_hazards.items():
            lines.append(f"H0({writer.write(time)}) = {_exponential(writer, log_hazard)}")
        yield f"\n{_INDENT}".join(lines)
    if predictor.conditions:
        lines = ["The model is defined where:", *map(writer.write, predictor.conditions)]
        yield f"\n{_INDENT}".join(lines)
    if splines or predictor.conditions or predictor.compared:
        yield "A condition in square brackets is 1 where it holds, and 0 elsewhere."


def _exponential(writer: Language, logarithm: float) -> str:
    """Write a number by its logarithm if it is too large or small for a calculator."""
    if 200 < abs(logarithm) < math.inf:
        return writer.write(apply("exp", logarithm))
    return writer.write(math.exp(logarithm))
