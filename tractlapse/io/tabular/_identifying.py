"""Columns of a study's tables that can identify a person, and so stay out of outputs that people share."""

import re
from collections.abc import Iterable, Mapping
from typing import TypeVar

_WHOSE = "(patient|participant|subject|person|pat|pt|child|mother|father|parent|guardian|home)?s?"
# Whole names, without their separators: site_name, birth_weight and age_at_birth identify nobody.
_IDENTIFYING = re.compile(
    _WHOSE
    + "("
    + "(first|last|middle|given|family|full|maiden|sur|fore|legal|real|f|l)?names?|initials"
    + "|dob|born|birth(date|day|time)?|dateofbirth|birthdatetime"
    + "|mrn|(medical|health)?record(number|num|no|nr|id)|ssn|socialsecurity(number|no)?|accession(number|num|no|nr)?"
    + "|(hospital|nhs|chart|insurance|passport|national)(number|num|no|nr|id)"
    + "|(street|postal)?address|street|(post|postal|zip)code|zip|email(address)?|(tele|mobile|cell)?phone(number|no)?"
    + ")|patient(id|number|no)"
)

Cell = TypeVar("Cell")


def identifying(columns: Iterable[str]) -> list[str]:
    """Those that hold, by their names, a person's name, birth date, record number or address."""
    return [name for name in dict.fromkeys(columns) if _IDENTIFYING.fullmatch(re.sub(r"[\W_]", "", name.lower()))]


def shareable(row: Mapping[str, Cell]) -> dict[str, Cell]:
    private = identifying(row)
    return {name: cell for name, cell in row.items() if name not in private}
