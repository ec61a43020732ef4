"""What the group level leaves out of a member, and which of its visits have a warning."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from tractlapse.io.storage.files import read_record
from tractlapse.io.studies._exclusions import Exclusion, reason_for
from tractlapse.workflows.engine.graph import Member

SUMMARY, CORRECTION = "*_desc-differential_summary.json", "*_describe_correction.json"


def without_visits(
    member: Member, exclusions: Sequence[Exclusion], wanted: Sequence[str]
) -> tuple[Member, list[Exclusion]]:
    """The member without the visits that are excluded or not `wanted`, and those visits.

    A comparison with such a visit goes too, as does the trend that it was part of.
    """
    labels = {f"ses-{label.removeprefix('ses-')}" for label in wanted}
    reasons = {
        visit: reason_for(exclusions, member.label, visit)
        or "not among --session-label" * bool(labels and visit not in labels)
        for visit in member.days
    }
    if not (gone := {visit: why for visit, why in reasons.items() if why}):
        return member, []
    lost = {visit for visit in member.days for one in member.find(SUMMARY, visit) if _baseline(one.path) in gone}

    def stays(path: Path) -> bool:
        compared = path.name.endswith(("_summary.json", "_qc.json")) and lost & set(path.parts)
        return not (compared or gone.keys() & set(path.parts) or "desc-trend" in path.name)

    days = {visit: day for visit, day in member.days.items() if visit not in gone}
    kept = replace(member, days=days, files=tuple(name for name in member.files if stays(Path(name))))
    return kept, [Exclusion(member.label, visit, "", (), why) for visit, why in gone.items()]


def _baseline(summary: Path) -> str:
    return str(read_record(summary).get("baseline"))


def with_warnings(member: Member) -> Member:
    """A comparison's warning is about its follow-up, unless it names only the baseline."""
    found: dict[str, list[str]] = {visit: [] for visit in member.days}
    for visit in member.days:
        for summary in (read_record(one.path) for one in member.find(SUMMARY, visit)):
            baseline = summary.get("baseline", "")
            for warning in summary.get("warnings", ()):
                subject = warning.partition(":")[0]
                about = baseline if subject.endswith(("(baseline)", f"({baseline})")) else visit
                found.get(about, []).append(warning)
        for one in member.find(CORRECTION.replace("*", f"*_{visit}" if visit else "*")):
            blocks = read_record(one.path).get("blocks", ())
            found[visit] += [block["text"] for block in blocks if block.get("tone") == "warning"]
    return replace(member, warnings={visit: " ".join(dict.fromkeys(own)) for visit, own in found.items() if own})
