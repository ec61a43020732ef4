"""A change of scanner, coil or software, which can look like a change of the brain."""

import itertools
from collections.abc import Mapping

Facts = Mapping[str, str]  # any of manufacturer, model, field_strength, coil and software, from a visit's sidecar
WORDS = {
    "manufacturer": "manufacturer",
    "model": "scanner model",
    "field_strength": "field strength",
    "coil": "coil",
    "software": "software",
}
SCANNER_COLUMNS = ("scanner", "coil", "software")
MOST_NAMED = 10


def scanner_warning(visits: Mapping[str, Facts]) -> str:
    """For one subject's visits in order of time, or an empty string. What a sidecar does not say is no change."""
    changes = []
    for key, word in WORDS.items():
        known = [(label, facts[key]) for label, facts in visits.items() if facts.get(key)]
        changes += [
            f"the {word} changed from {old} at {before} to {new} at {after}"
            for (before, old), (after, new) in itertools.pairwise(known)
            if _plain(old) != _plain(new)
        ]
    if not changes:
        return ""
    told = "; ".join(changes)
    return f"T{told[1:]}. That alone can shift diffusion measures by several percent, and look like a change of tissue."


def scanner_columns(facts: Facts) -> dict[str, str]:
    """A visit's covariates scanner, coil and software; those that its sidecar lacks are n/a."""
    scanner = " ".join(facts[key] for key in ("manufacturer", "model", "field_strength") if facts.get(key))
    columns = {"scanner": scanner, "coil": facts.get("coil", ""), "software": facts.get("software", "")}
    return {name: _plain(text) or "n/a" for name, text in columns.items()}


def cohort_warnings(sessions: Mapping[str, Mapping[str, Facts]], adjusted: tuple[str, ...] = ()) -> list[str]:
    """From each subject's visits' columns scanner, coil and software, and the covariates of the models."""
    warnings = []
    for name in SCANNER_COLUMNS:
        seen = {who: {row.get(name, "n/a") for row in own.values()} - {"n/a"} for who, own in sessions.items()}
        changed = [who for who, values in seen.items() if len(values) > 1]
        remedy = "The models adjust for it." if name in adjusted else f"Adjust for it with --covariates {name}."
        if changed:
            named = ", ".join(changed[:MOST_NAMED]) + ", …" * (len(changed) > MOST_NAMED)
            count = f"{len(changed)} of {len(sessions)} subjects ({named})"
            warnings.append(f"The {name} changed between visits in {count}, which can look like change. {remedy}")
        elif len(set().union(*seen.values())) > 1:
            warnings.append(f"The {name} differs between subjects, which can look like a group's effect. {remedy}")
    return warnings


def _plain(text: str) -> str:
    return " ".join(text.lower().split())
