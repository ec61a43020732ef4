"""Correct one visit of each subject and find its fibres, in a pydra workflow that is split over subjects.

usage: python pydra_workflow.py BIDS ses-1 CACHE
"""

import sys
from pathlib import Path

from fileformats.generic import File
from pydra.compose import workflow

from tractlapse.interfaces.tasks import QSDR, EddyCorrect


@workflow.define(outputs=["anisotropy", "confounds"])
def Fibres(scan: File, bval: File, bvec: File) -> tuple[File, File]:
    done = workflow.add(EddyCorrect(in_file=scan, in_bval=bval, in_bvec=bvec))
    fibres = workflow.add(QSDR(in_file=done.out_file, in_bval=done.out_bval, in_bvec=done.out_bvec, preprocessed=True))
    return fibres.out_anisotropy, done.out_confounds


def main(bids: str, session: str, cache: str) -> None:
    scans = sorted(Path(bids).absolute().glob(f"sub-*/{session}/dwi/*_dwi.nii.gz"))
    bvals, bvecs = ([scan.with_suffix("").with_suffix(ending) for scan in scans] for ending in (".bval", ".bvec"))
    cohort = Fibres().split(("scan", "bval", "bvec"), scan=scans, bval=bvals, bvec=bvecs)
    results = cohort(cache_root=Path(cache).absolute(), worker="cf", n_procs=2)
    print(*results.anisotropy, sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
