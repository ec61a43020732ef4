"""Whether ND-Track recovers four association bundles from a whole-brain scan simulated from the HCP1065 atlas."""

from dataclasses import replace

import numpy as np

from tractlapse.dispersion.tracks import Seeding, bingham_field
from tractlapse.io.tracts import read_tracts
from tractlapse.models.noddi import fit_noddi
from tractlapse.settings.dispersion import Dispersion
from tractlapse.simulate import atlas
from validation.common.measuring import DATA

SEEDS, WEAK_PRIOR = 40_000, 15.0


def main():
    scan = atlas.atlas_scan(atlas.read_peaks(DATA / "atlas/peaks_world_2mm.nii.gz"))
    field = bingham_field(fit_noddi(scan, threads=2), Dispersion().ndtrack_prior)
    shuffled = replace(field, matrices=np.random.default_rng(0).permutation(field.matrices))
    print(f"| Bundle | Streamlines | Coverage | Precision | Coverage, prior {WEAK_PRIOR:g} | Streamlines if shuffled |")
    print("|---|---|---|---|---|---|")
    for title, name in atlas.BUNDLES.items():
        for side in "LR":
            bundle = read_tracts(DATA / f"atlas/bundles/{name.format(side)}.tck")
            seeding = Seeding("", "", atlas.waist(bundle, field.grid), SEEDS, 0)
            fields = field, replace(field, prior=WEAK_PRIOR), shuffled
            found, weak, chance = (atlas.recovery(seeding.track(one, 2), bundle, field.grid) for one in fields)
            shares = " | ".join(f"{100 * share:.0f} %" for share in (found.coverage, found.precision, weak.coverage))
            print(f"| {title}, {side} | {found.streamlines} | {shares} | {chance.streamlines} |")


if __name__ == "__main__":
    main()
