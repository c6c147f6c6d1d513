"""Which column is which."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from sm_synth.errors import InputError, listing, refuse

RATIOS = {"or": "odds ratio", "rr": "risk ratio", "hr": "hazard ratio"}

#: Each column of the coefficient table, and its other spellings.
COEFFICIENT_TABLE = {
    "study": "",
    "term": "parm",
    "coef": "estimate coefficient",
    "or": "oddsratio",
    "rr": "riskratio relativerisk rateratio irr",
    "hr": "hazardratio",
    "se": "stderr stderror standarderror bse",
    "var": "variance",
    "ci_lower": "conflow min95 [0.025",
    "ci_upper": "confhigh max95 0.975]",
    "ci_level": "",
    "t": "statistic tvalue",
    "z": "zvalue",
    "p": "pvalue p>|t| p>|z| pr(>|t|) pr(>|z|)",
    "df": "dof",
    "formula": "",
    "per": "",
    "reference_level": "",
    "n": "nobs",
    "events": "",
    "mse": "",
}
_COVARIANCE = re.compile(r"cov\s*\[(.+)\]", re.IGNORECASE | re.DOTALL)


def role(header: str, roles: Mapping[str, str]) -> str | None:
    """Return what a header stands for, without regard to case, spaces and punctuation."""
    forms = {"".join(header.lower().split()), re.sub(r"[\W_]", "", header.lower())}
    for name, others in roles.items():
        if not forms.isdisjoint((name.replace("_", ""), *others.split())):
            return name
    return None


def covariance_term(header: str) -> str | None:
    """Return ``x`` from the header ``cov[x]``."""
    found = _COVARIANCE.fullmatch(header)
    return found[1].strip() if found else None


def find_roles(header: Sequence[str], roles: Mapping[str, str]) -> dict[str, int]:
    """Return the position of each column that has a role."""
    found: dict[str, int] = {}
    faults = []
    for position, name in enumerate(header):
        meaning = role(name, roles)
        if meaning is not None and found.setdefault(meaning, position) != position:
            faults.append(
                f"The columns {header[found[meaning]]!r} and {name!r} both stand for "
                f"{meaning!r}. Remove or rename one."
            )
        elif meaning is None and name and header.index(name) != position:
            faults.append(f"There is more than one column {name!r}. Remove or rename one.")
    refuse(faults)
    return found


def renamed(header: Sequence[str], columns: Mapping[str, str] | None) -> list[str]:
    """Apply ``{header in the table: its meaning}``."""
    if columns is None:
        return list(header)
    if not isinstance(columns, Mapping):
        raise InputError("columns maps the table's headers to ours, as in {'Author': 'study'}.")
    names = {str(old).strip(): str(new) for old, new in columns.items()}
    if absent := [old for old in names if old not in header]:
        raise InputError(
            f"columns names {listing(absent)}, but the table has {listing(header, 30)}. "
            "It maps the table's headers to ours, as in {'Author': 'study'}."
        )
    return [names.get(name, name) for name in header]
