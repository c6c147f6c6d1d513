"""What a table says of each study's coding of a categorical variable."""

from __future__ import annotations

import numpy as np

from sm_synth.errors import listing, place, refuse
from sm_synth.evidence.matching import Spelling
from sm_synth.evidence.table import Table
from sm_synth.terms.labels import parse_label, stated_reference


def levels_by_study(
    factor: str, table: Table, spelling: Spelling
) -> tuple[dict[int, set[str]], dict[int, str], set[str]]:
    """Return each study's reported levels and stated reference, and any other levels seen."""
    reported: dict[int, set[str]] = {}
    codes: dict[int, set[str]] = {}
    stated: dict[int, set[str | None]] = {}
    others = set()
    for term, text in enumerate(table.labels):
        label = parse_label(text)
        alone = sum(part.kind == "contrast" for part in label.parts) == 1
        for code, part in zip(label.codes, label.parts, strict=True):
            if spelling.factor(part.factor) != factor or not part.level:
                continue
            level = spelling.level(factor, part.level)
            others.add(level)
            for row in np.flatnonzero(table.term == term) if part.kind == "contrast" else ():
                i = int(table.owner[row])
                reported.setdefault(i, set()).add(level)
                codes.setdefault(i, set()).add(code)
                stated.setdefault(i, set()).add(table.reference_level[row] if alone else None)

    own, faults = {}, []
    for i in range(len(table)):
        written = table.model(i).factors if table.formula[i] else []
        levels = reported.get(i, set())
        spelled = codes.get(i, set()) | {
            f.code for f in written if spelling.factor(f.key) == factor
        }
        found = stated.get(i, set()) | {stated_reference(code, levels) for code in spelled}
        if levels in ({"True"}, {"False"}):
            found |= {"True", "False"} - levels
        names = sorted({spelling.level(factor, level) for level in found if level is not None})
        if len(names) > 1 or levels.intersection(names):
            faults.append(
                f"{place(table.name[i], factor, None)}: it gives {listing(names)} as the reference "
                f"level and reports {listing(sorted(levels))}. There is one reference level, "
                "and it has no coefficient."
            )
        elif names:
            own[i] = names[0]
    refuse(faults)
    return reported, own, others
