"""Scans as the inputs of interfaces."""

from tractlapse.io.imaging.scans import write_scan

ENDINGS = {"file": ".nii.gz", "bval": ".bval", "bvec": ".bvec"}


def one(image, prefix="in"):
    return {f"{prefix}_{part}": str(image).replace(".nii.gz", ending) for part, ending in ENDINGS.items()}


def several(*images):
    return {f"in_{part}s": [one(image)[f"in_{part}"] for image in images] for part in ENDINGS}


def visits(bids, subject="sub-01"):
    return [bids / subject / session / f"dwi/{subject}_{session}_dwi.nii.gz" for session in ("ses-2", "ses-10")]


def written(path, scan):
    write_scan(path, scan)
    return path
