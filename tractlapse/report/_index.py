"""The page on which an output folder opens: the five files that most people want."""

from pathlib import Path

from tractlapse.io.storage.files import write_text
from tractlapse.report.page import _filled

INDEX = "index.html"
OF_A_PAIR = {
    "report.html": "the verdict, the changed pathways and the checks.",
    "report.pdf": "the same on one page.",
    "regions.tsv": "each changed region, with its size and its p.",
    "regions.nii.gz": "where the regions lie, on the baseline scan.",
    "summary.json": "the verdict and its figures, for scripts.",
}
OF_A_STUDY = {
    "group.html": "the cohort's effects, and every subject's verdict.",
    "group/differential.tsv": "a row for each comparison, with its verdict, p and quality.",
    "group/bundles.tsv": "each bundle's measures at each visit.",
}


def write_index(out: Path) -> None:
    """Jobs that share the folder each write this page, so it is written until it holds what the folder holds."""
    path, written = out / INDEX, None
    if path.exists() and b"Results of tractlapse" not in path.read_bytes():
        return  # the user's own
    text = _index(out)
    while text != written:
        write_text(path, text)
        written, text = text, _index(out)


def _index(out: Path) -> str:
    labels = sorted(path.stem for path in out.glob("sub-*.html"))
    wanted = OF_A_PAIR
    if labels:
        first = labels[0]
        wanted = {f"{first}.html": "one subject's report.", f"{first}.pdf": "the same on one page."} | OF_A_STUDY
    files = [(name, meaning, (out / name).is_file()) for name, meaning in wanted.items()]
    return _filled(INDEX, files=files, subjects=[(label, (out / f"{label}.pdf").is_file()) for label in labels])
