"""What the fixed thresholds find of a loss of 30 % over 60 mm, by protocol and recipe."""

from dataclasses import replace

from tractlapse.core.scan import AlignedScan
from tractlapse.differential.change import fibre_change
from validation.common.injuries import REAL, SIMULATED, injuries_for, score
from validation.common.measuring import print_table

COLUMNS = (("default", (30, 40)), ("default", (20, 30)), ("paper", (20, 30)))


def up_to(scan: AlignedScan, bval: float) -> AlignedScan:
    kept = scan.gradients.bvals <= bval
    return replace(scan, packed=scan.packed[:, kept], gradients=scan.gradients.select(kept))


def rows_of(protocol: str) -> list[list[object]]:
    cases, rows = injuries_for(protocol), []
    planted = [cases.plant(site, 0.3, 60) for site in cases.sites]

    def cell(recipe: str, setting: tuple[int, int], bval: float) -> str:
        placement, found = cases.visits.space(recipe, cases.baseline).placements[cases.followup], []
        for one in planted:
            sides = ((cases.baseline, None), (cases.followup, one.data))
            pair = [up_to(cases.visits.side(label, recipe, cases.baseline, data).scan, bval) for label, data in sides]
            count, precision, _ = score(fibre_change(*pair, recipe), placement, one, setting)
            found.append(f"{count:,} ({precision:.2f})" if count else "0")
        return " and ".join(found)

    for name, bval in {protocol: 1e9, **({"the same, b ≤ 3000": 3000} if protocol.startswith("grid") else {})}.items():
        rows.append([name, *(cell(*column, bval) for column in COLUMNS)])
    return rows


if __name__ == "__main__":
    head = ["Protocol", *("{}, {} % and {} mm".format(recipe, *setting) for recipe, setting in COLUMNS)]
    print_table(head, *(row for protocol in (*REAL, *SIMULATED) for row in rows_of(protocol)))
