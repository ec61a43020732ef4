"""How often the interval of a bundle's change holds the truth, between real and simulated rescans."""

import sys
from itertools import combinations

import pandas as pd

from tractlapse.anatomy._locating import find_anatomy
from tractlapse.bundles._course import change_rows
from tractlapse.bundles.gates import place_protocols
from tractlapse.bundles.measures import Coverage, VisitBundles, VisitView
from tractlapse.bundles.protocols import load_protocols
from tractlapse.bundles.template import sample_template, template_bundles
from tractlapse.models.restore import fit_restore
from tractlapse.models.tensor import mean_field
from tractlapse.registration.space import _field_of_view
from tractlapse.simulate.brain import TemplateBrain
from validation.common.measuring import print_table
from validation.common.rescans import Rescans
from validation.common.simulated_rescans import rescans_of
from validation.common.volunteers import scans_of

# The method was chosen on the first three, and on simulated heads 0 to 3.
VOLUNTEERS, HEADS = ("prisma", "canon", "uih", "sherbrooke", "philips"), range(4, 8)


def changes(scans, wanted):
    """The rows of every pair of these scans."""
    visits = Rescans(scans)
    space, aligned = visits.space("default", None), {label: visits.side(label, "default", None).scan for label in scans}
    tensors = {label: fit_restore(scan) for label, scan in aligned.items()}
    seen = {label: _field_of_view(space, head.grid, label) for label, head in visits.heads.items()}
    coverage = Coverage.of([one.mask for one in tensors.values()], list(seen.values()))
    anatomy = find_anatomy(list(aligned.values()), space)
    gatings = place_protocols(load_protocols(None, wanted), space.grid, anatomy.mni.to_mni, "", anatomy.mni.warp.apply)
    fixed = template_bundles(mean_field(tensors.values()), coverage, gatings, 1, anatomy.peaks)
    views = {
        label: VisitView(tensors[label], seen[label], coverage, space.placements[label].to_scan) for label in scans
    }
    measured = {label: VisitBundles(view.field.bval, sample_template(view, fixed)) for label, view in views.items()}
    pairs = ({label: measured[label] for label in pair} for pair in combinations(scans, 2))
    tables = (change_rows(tensors, pair, fixed, coverage, dict.fromkeys(pair), space.space_to_mni) for pair in pairs)
    return [row for rows in tables for row in rows]


def summary(name, rows):
    table = pd.DataFrame(rows)
    cells = [name, table.groupby(["first_session", "last_session"]).ngroups]
    for own in (table[table.measure == measure] for measure in ("fa", "md")):
        for low, high in ((own.low, own.high), (own.relative_low, own.relative_high)):
            cells.append(f"{(low * high <= 0).mean():.0%} (± {(high - low).median() / 2:.1f})")
    return cells


def main(names):
    rows = [summary(name, changes(scans_of(name), ["all"])) for name in names if name in VOLUNTEERS]
    if "simulated" in names:
        found = [row for head in HEADS for row in changes(rescans_of(head, 3, TemplateBrain), [])]
        rows.append(summary(f"{len(HEADS)} simulated heads", found))
    print_table(["Holds zero (median half width, %)", "Pairs", "FA", "Relative", "MD", "Relative"], *rows)


if __name__ == "__main__":
    main(sys.argv[1:] or [*VOLUNTEERS, "simulated"])
