"""The controls of a study as norms, and a row for each person who was compared with them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from tractlapse.change._group.departure import Departure, compare_scan, where
from tractlapse.change._group.norms import Norms, Traits, fit_norms
from tractlapse.change._group.pooling import Layout, Reader
from tractlapse.io.tabular.tables import Cell


@dataclass(frozen=True)
class Controls:
    norms: Norms
    rows: list[dict[str, Cell]]  # of each control against the others; none if the norms came from a file


def gather_controls(
    layout: Layout,
    visits: Mapping[str, str],
    traits: Mapping[str, Traits],
    covariates: Sequence[str],
    expect: Sequence[str],
    read: Reader,
    singles: Sequence[str] = (),
) -> tuple[Controls, dict[str, Departure]] | None:
    """The controls, and the whole result of those among them who are `singles`. None when they are too few."""
    if not (fitted := fit_norms(layout, visits, traits, covariates, read)):
        return None
    (norms, left_out), rows, own = fitted, [], {}
    for who, visit in visits.items():
        departure = compare_scan(layout, norms, read(who, visit), traits[who], visit, expect, left_out[who])
        rows.append(person_row(who, departure) | {"control": True})
        if who in singles:
            own[who] = departure
    return Controls(norms, rows), own


def person_row(who: str, departure: Departure) -> dict[str, Cell]:
    return {
        "participant_id": who,
        "session_id": departure.visit,
        "control": False,
        "verdict": departure.verdict,
        "p": departure.p,
        "pathway": where(departure.regions[0]) if departure.regions else None,
        "detectable_loss": departure.detectable[0],
        "note": " ".join(departure.warnings),
    }
