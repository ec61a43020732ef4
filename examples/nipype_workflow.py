"""Correct two visits, test for change, and keep the results with Nipype's own DataSink.

usage: python nipype_workflow.py BASELINE.nii.gz FOLLOWUP.nii.gz OUT [SEEDS]
"""

import sys
from pathlib import Path

from nipype import DataSink, MapNode, Node, Workflow

from tractlapse.interfaces import EddyCorrect, TrackDifference


def main(baseline: str, followup: str, out: str, seeds: str = "5000000") -> None:
    scans, folder = [str(Path(scan).absolute()) for scan in (baseline, followup)], Path(out).absolute()

    correct = MapNode(EddyCorrect(), iterfield=["in_file", "in_bval", "in_bvec"], name="correct")
    correct.inputs.in_file = scans
    correct.inputs.in_bval = [scan.replace(".nii.gz", ".bval") for scan in scans]
    correct.inputs.in_bvec = [scan.replace(".nii.gz", ".bvec") for scan in scans]
    compare = Node(TrackDifference(preprocessed=True, seeds=int(seeds)), name="compare", mem_gb=2)
    keep = Node(DataSink(base_directory=str(folder), parameterization=False), name="keep")

    workflow = Workflow("lab", base_dir=str(folder / "work"))
    corrected = [("out_file", "in_files"), ("out_bval", "in_bvals"), ("out_bvec", "in_bvecs"), ("out_mask", "in_masks")]
    workflow.connect(correct, "out_confounds", keep, "motion")
    workflow.connect([(correct, compare, corrected)])
    workflow.connect([(compare, keep, [("out_summary", "change"), ("out_region_table", "change.@regions")])])
    workflow.run("MultiProc", plugin_args={"n_procs": 2})


if __name__ == "__main__":
    main(*sys.argv[1:])
