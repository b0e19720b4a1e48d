"""Names that are safe in a folder, a FITS header, a table and a variable."""

import re
from collections.abc import Iterable

from fastgibbs.errors import InputError

MAX_LENGTH = 32
_BAND = re.compile(r"[A-Za-z0-9]([A-Za-z0-9_.+-]*[A-Za-z0-9_+-])?")
_COMPONENT = re.compile(r"[A-Za-z][A-Za-z0-9_-]*")
_RESERVED_FILES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|zarr\.json")
_RESERVED_COMPONENTS = {"cmb", "chi2", "monopole", "dipole", "dipole_x", "dipole_y", "dipole_z"}


def check_name(kind: str, name: object) -> str:
    """Return `name` if it may name a band (`kind` "band") or a part of the model (any other kind), or refuse it."""
    if kind == "band":
        pattern, rule = _BAND, "letters, digits and _ . + -, starting with a letter or a digit and not ending in a dot"
    else:
        pattern, rule = _COMPONENT, "letters, digits, _ and -, starting with a letter"
    if not isinstance(name, str) or len(name) > MAX_LENGTH or not pattern.fullmatch(name):
        raise InputError(f"{kind} name {name!r:.60} is not allowed. Use a string of 1 to {MAX_LENGTH} ASCII {rule}.")
    if _RESERVED_FILES.fullmatch(name.lower()) or (kind != "band" and name.lower() in _RESERVED_COMPONENTS):
        raise InputError(f"{kind} name {name!r} is reserved. Choose another.")
    return str(name)


def check_distinct(kind: str, names: Iterable[str]) -> None:
    """Refuse names that are equal but for letter case, which FITS tables and some file systems ignore."""
    seen: dict[str, str] = {}
    for name in names:
        if name.lower() in seen:
            raise InputError(
                f"two {kind}s are named {seen[name.lower()]!r} and {name!r}. Give each its own name, differing by "
                "more than letter case."
            )
        seen[name.lower()] = name
