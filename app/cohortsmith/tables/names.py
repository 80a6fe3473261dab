"""What a column's name says of its content."""

import re

_ID = re.compile(
    r"(?i:(^|[\W_])id|^(u?subj(ect)?|pat(ient)?|participant|person|record|case)_?(id|no|num|nr|number)?"
    r"|^(seqn|mrn|pid|ptid|pidnum))$|[a-z]I[dD]$"
)
_DATE = re.compile(r"(?i:(^|[\W_])(date|datum|dob|dt)($|[\W_0-9])|date$)|^[A-Z0-9]+DTC?$")


def is_named_as_id(name: str) -> bool:
    return bool(_ID.search(name))


def is_named_as_date(name: str) -> bool:
    return bool(_DATE.search(name))
