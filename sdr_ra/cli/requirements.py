"""--require: conditions on a run's summary, for a user's own CI."""

import difflib
import operator
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from sdr_ra.errors import UserError

_COMPARISONS = {
    ">=": operator.ge,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    "<": operator.lt,
    "=": operator.eq,
}
_FORM = re.compile(
    rf"\s*(\w+)\s*({'|'.join(_COMPARISONS)})\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*", re.IGNORECASE
)


class Requirement(NamedTuple):
    key: str
    comparison: str
    bound: float

    def miss(self, summary: Mapping[str, Any]) -> str | None:
        """Why the summary fails it, or None. A value that was not measured fails."""
        value = summary.get(self.key)
        if value is not None and _COMPARISONS[self.comparison](value, self.bound):
            return None
        return (
            f"requirement missed: {self.key} is {'not known' if value is None else value}, "
            f"and must be {self.comparison} {self.bound:g}"
        )


def parse_requirement(text: str, keys: Sequence[str]) -> Requirement:
    match = _FORM.fullmatch(text)
    if match is None:
        raise UserError(
            f"--require takes a key, a comparison and a number, in quotes, such as 'admitted_share>=0.4', not '{text}'"
        )
    if (key := match[1].lower()) not in keys:
        raise UserError(
            f"--require: the summary has no '{key}'; did you mean '{difflib.get_close_matches(key, keys, 1, 0)[0]}'?"
        )
    return Requirement(key, match[2], float(match[3]))
