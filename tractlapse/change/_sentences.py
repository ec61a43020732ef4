"""The sentences of a verdict's reason."""

from collections.abc import Sequence

from tractlapse.change._limits import typical_limit
from tractlapse.change._wording import limit_sentence, stretch
from tractlapse.change.evidence import Evidence
from tractlapse.change.regions import Region
from tractlapse.differential.pathways import UNNAMED
from tractlapse.differential.wording import millilitres

GOOD_MATCH = 0.35  # with less, a region's place says more than the name of any pathway
MOST_LISTED = 4
KINDS = {
    "vanished": "Tissue vanished from {volume}",
    "appeared": "Tissue appeared in {volume}",
    "mass": "A mass of {volume} pushed the tissue around it aside",
}


def is_told_by_place(region: Region) -> bool:
    return bool(region.place) and (region.compact or region.match < GOOD_MATCH)


def pathways_through(region: Region) -> list[str]:
    return [name for name in (*region.pathway.split(" or "), *region.other_pathways) if name != UNNAMED]


def regions_sentence(regions: Sequence[Region]) -> str:
    """The strongest region in full, and how many more there are."""
    first, volume = regions[0], millilitres(regions[0].volume_mm3)
    size = f"{first.measure} {'fell' if first.change < 0 else 'rose'} by {abs(first.change):.0f} %"
    if is_told_by_place(first):
        where = f" ({first.place})"
    elif first.pathway == UNNAMED:
        where = {"left": " on the left", "right": " on the right"}.get(first.side or "", "")
    else:
        where = f", mostly in: {first.pathway}".replace("_", " ")
    if first.kind == "tissue":
        told = f"{size.capitalize()} in {volume} of {'tissue' if first.compact else 'white matter'}{where}."
    else:
        told = f"{KINDS[first.kind].format(volume=volume)}{where}, and {size} there."
    if is_told_by_place(first) and (through := pathways_through(first)):
        told += f" Pathways through it: {_listed(through)}."
    return told + {1: "", 2: " One more region changed."}.get(
        len(regions), f" {len(regions) - 1} more regions changed."
    )


def displacement_sentence(evidence: Evidence) -> str:
    if not evidence.displaced:
        return ""
    largest = evidence.displaced[0]
    where = f" ({largest.place})" if largest.place else ""
    return f"About {millilitres(largest.volume_mm3)} of tissue{where} was pushed aside, by up to {largest.mm:.2g} mm."


def limits_sentence(evidence: Evidence) -> str:
    """What would have been found, and what was not tested."""
    limits = [one.detectable_loss for one in evidence.pathways if one.detectable_loss]
    if not limits:
        why = f": {evidence.doubt}" if evidence.doubt else ""
        return f"{limit_sentence(evidence.detectable_loss, evidence.scale)} No named pathway could be tested{why}."
    told = (
        f"Four times in five they would show a loss of {typical_limit(evidence.pathways):.0f} % of a typical pathway's "
        f"fibres ({min(limits):.0f} to {max(limits):.0f} %, by pathway), or of {evidence.detectable_loss:.0f} % of all "
        f"anisotropy over {stretch(evidence.scale)}. A milder one may be missed."
    )
    if untested := [one.pathway for one in evidence.pathways if one.untested]:
        told += f" Nothing is claimed about what could not be tested: {_listed(untested)}."
    return told


def expectation_sentence(evidence: Evidence) -> str:
    if not evidence.expect:
        return ""
    if not evidence.pathways:
        return f"No pathway could be named, so {_listed(evidence.expect)} could not be tested first."
    limits = [
        f"{one.pathway} ({f'limit {one.detectable_loss:.0f} %' if one.detectable_loss else 'not tested'})"
        for one in evidence.pathways
        if one.expected
    ]
    return f"Named beforehand, and tested first: {_listed(limits)}."


def _listed(names: Sequence[str]) -> str:
    shown = "; ".join(name[0].lower() + name[1:] if " " in name else name for name in names[:MOST_LISTED])
    return shown.replace("_", " ") + (f"; and {len(names) - MOST_LISTED} more" if len(names) > MOST_LISTED else "")
