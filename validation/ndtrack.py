"""Whether ND-Track recovers four association bundles from a whole-brain scan simulated from the HCP1065 atlas."""

import time
from dataclasses import replace

import numpy as np

from tractlapse.dispersion.tracks import Seeding, bingham_field
from tractlapse.io.imaging.tracts import read_tracts
from tractlapse.models.noddi import fit_noddi
from tractlapse.settings.dispersion import Dispersion
from tractlapse.simulate import atlas
from validation.common.measuring import DATA

SEEDS = 40_000


def main():
    scan = atlas.atlas_scan(atlas.read_peaks(DATA / "atlas/peaks_world_2mm.nii.gz"))
    start, fit, prior = time.process_time(), fit_noddi(scan), Dispersion().ndtrack_prior
    print(f"{len(fit.ndi):,} voxels were fitted in {time.process_time() - start:.0f} CPU seconds.\n")
    field, paper = bingham_field(fit, prior), replace(bingham_field(fit, prior, published=True), candidates=0)
    shuffled = replace(field, matrices=np.random.default_rng(0).permutation(field.matrices))
    print("| Bundle | Streamlines | Coverage | Precision | The paper's step: coverage | Precision | If shuffled |")
    print("|---|---|---|---|---|---|---|")
    for title, name in atlas.BUNDLES.items():
        for side in "LR":
            bundle = read_tracts(DATA / f"atlas/bundles/{name.format(side)}.tck")
            seeding = Seeding("", "", atlas.waist(bundle, field.grid), SEEDS, 0)
            fields = field, paper, shuffled
            found, plain, chance = (atlas.recovery(seeding.track(one), bundle, field.grid) for one in fields)
            shares = " | ".join(
                f"{100 * share:.0f} %" for share in (found.coverage, found.precision, plain.coverage, plain.precision)
            )
            print(f"| {title}, {side} | {found.streamlines} | {shares} | {chance.streamlines} |")


if __name__ == "__main__":
    main()
