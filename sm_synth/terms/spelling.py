"""When two spellings are one name.

Letter case and spaces do not count, unless that leaves two readings: names that one regression,
formula or header holds side by side are different names.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import TypeVar

from sm_synth.errors import listing, refuse

Name = TypeVar("Name")


def fold(name: object) -> str:
    """Return a name without its letter case and spaces."""
    return "".join(str(name).lower().split())


def find(name: Name, among: Collection[Name], same: Callable[[Name], object] = fold) -> Name | None:
    """Return `name` as `among` spells it, or None if it is absent or has two readings."""
    if name in among:
        return name
    wanted = same(name)
    spellings = {other for other in among if same(other) == wanted}
    return spellings.pop() if len(spellings) == 1 else None


def unify(
    groups: Iterable[Collection[str]],
    preferred: Sequence[Collection[str]] = (),
    same: Callable[[str], str] = fold,
) -> dict[str, str]:
    """Map every spelling of a name to one of them.

    Parameters
    ----------
    groups : iterable of collection of str
        The names of each regression.
    preferred : sequence of collection of str
        Further groups, whose spellings are chosen first, in this order.
    same : callable
        Gives the same text for spellings of one name.
    """
    spellings: dict[str, dict[str, int]] = {}
    apart = set()
    for rank, group in enumerate([*preferred, *groups]):
        seen: dict[str, str] = {}
        for name in group:
            if seen.setdefault(key := same(name), name) != name:
                apart.add(key)
            spellings.setdefault(key, {}).setdefault(name, min(rank, len(preferred)))
    return {
        name: name if key in apart else min((rank, other) for other, rank in names.items())[1]
        for key, names in spellings.items()
        for name in names
    }


def check_punctuation(names: Iterable[str], together: Iterable[Collection[str]]) -> None:
    """Refuse names that differ in punctuation alone, unless some group holds both."""
    seen: dict[str, str] = {}
    groups = list(together)
    refuse(
        f"{name!r} and {other!r} look like one name. Spell them alike, or rename one."
        for name in names
        if (other := seen.setdefault(re.sub(r"[_,*]|\.(?!\d)", "", fold(name)), name)) != name
        and not any(name in group and other in group for group in groups)
    )


def suggestion(name: str, among: Iterable[object]) -> str:
    """Return `` Did you mean ...?`` if `name` looks like a slip for one of `among`."""
    close = [other for other in among if nearly_equal(str(other), name)]
    return f" Did you mean {listing(close)}?" if close else ""


def nearly_equal(first: str, second: str) -> bool:
    """Say whether two names look like one name and a slip of the keyboard."""
    a, b = sorted((re.sub(r"[\s_.\-]", "", name.lower()) for name in (first, second)), key=len)
    if re.findall(r"-?\d+", first) != re.findall(r"-?\d+", second):
        return False  # x1 and x2 are two variables
    if a == b:
        return True
    if len(a) < 3 or len(b) - len(a) > 1:
        return False
    at = next((i for i, char in enumerate(a) if char != b[i]), len(a))
    if len(a) < len(b):
        return a[at:] == b[at + 1 :] and b[at].isalpha()
    swapped = a[at : at + 2] == b[at : at + 2][::-1] and a[at + 2 :] == b[at + 2 :]
    # sbp and dbp, or group_a and group_b, differ on purpose in a first or last letter.
    inner = 0 < at < len(a) - 1 and len(a) > 3 and a[at].isalpha() and b[at].isalpha()
    return swapped or (inner and a[at + 1 :] == b[at + 1 :])
