"""Writes the Python reference from the docstrings, and the graph of stages from the workflows: `make options`."""

import inspect
import re
import tempfile
import textwrap
from pathlib import Path

import networkx

import tractlapse
from tractlapse.io.studies.discovery import find_study
from tractlapse.settings import Settings
from tractlapse.settings.analysis import ANALYSES, General
from tractlapse.settings.lesions import Lesions
from tractlapse.simulate.tiny import add_scan, write_run
from tractlapse.workflows.engine.graph import Folders, SubjectGraph
from tractlapse.workflows.registry import init_subject_wf

DOCS = Path(__file__).parent
HEAD = """# Python reference

<!-- `make options` writes this page from the docstrings. -->

These names, the [interfaces](interfaces.md) and the command line keep working in later releases. Other submodules are
private. `tractlapse.__version__` is the release. [In a notebook](python.md) is a tutorial.

In the examples, `baseline` and `followup` are the `DWI`s of a patient who was injured between them, and `lesion_mask`
is a nibabel image. `frame` is a cohort's table of profiles, `study` a BIDS dataset, and `results` its output folder.
"""
# Each name stands under the heading of the module that defines it.
TOPICS = {
    "Scans": ("_dwi", "_scans", "_models"),
    "Change in one person": ("_change", "_difference"),
    "Bundles and lesions": ("_bundles", "_lesions"),
    "Runs and cohorts": ("api", "studies", "_maps"),
    "Errors": ("errors",),
}
ROW, COLUMN, BOX = 72, 150, (126, 30)  # pixels


def reference():
    items = {name: getattr(tractlapse, name) for name in tractlapse.__all__ if name != "__version__"}
    homes = {name: item.__module__.rpartition(".")[2] for name, item in items.items()}
    placed = {home for modules in TOPICS.values() for home in modules}
    topics = TOPICS | {"More": tuple(sorted(set(homes.values()) - placed))}
    parts = [HEAD]
    for topic, modules in topics.items():
        names = [name for module in modules for name in items if homes[name] == module]
        parts += [f"## {topic}\n"] * bool(names) + [_entry(name, items[name]) for name in names]
    return "\n".join(parts)


def _entry(name, item):
    text = inspect.getdoc(item)
    call = [f"`{name}{_signature(item)}`\n"] if inspect.isfunction(item) or "Parameters\n" in text else []
    parts = [f"### {name}\n", *call, _markdown(text)]
    for member, value in vars(item).items() if inspect.isclass(item) else ():
        if not member.startswith("_") and isinstance(value, property | staticmethod | type(_entry)):
            called = "" if isinstance(value, property) else _signature(getattr(item, member))
            parts.append(f"**`{name}.{member}{called}`**: {_markdown(inspect.getdoc(getattr(item, member)))}")
    return "\n".join(parts)


def _signature(item):
    """Without the annotations, which the docstring gives in words."""
    whole = inspect.signature(item)
    plain = [one.replace(annotation=one.empty) for one in whole.parameters.values() if one.name != "self"]
    return str(whole.replace(parameters=plain, return_annotation=whole.empty))


def _markdown(docstring):
    """A numpydoc docstring, with each list of names as a table."""
    summary, *rest = re.split(r"\n+(\w+)\n-{4,}\n", docstring)
    parts = [summary + "\n"]
    for heading, body in zip(rest[::2], rest[1::2], strict=True):
        entries = [(head, " ".join(text.split())) for head, text in re.findall(r"^(\S.*)((?:\n .*)*)", body, re.M)]
        if heading == "Examples":
            parts.append(f"```pycon\n{textwrap.dedent(body)}\n```\n")
        elif heading in ("Parameters", "Attributes"):
            cells = [(*head.partition(" : ")[::2], text) for head, text in entries]
            rows = "".join(f"| `{name}` | {kind} | {text} |\n" for name, kind, text in cells)
            parts.append(f"| {heading[:-1]} | Type | |\n|---|---|---|\n{rows}")
        else:
            parts += [f"{heading}: {head}. {text}".strip() + "\n" for head, text in entries]
    return "\n".join(parts)


def stages():
    """A subject's graph with every analysis, with the steps of each module drawn together into one stage."""
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        for session in ("ses-1", "ses-2"):
            add_scan(root / "bids", "sub-01", session)
        write_run(root / "masks/sub-01/ses-1/dwi/sub-01_ses-1_label-lesion_mask.nii.gz", bvals=None)
        settings = Settings(general=General(analyses=ANALYSES), lesions=Lesions(root / "masks"))
        (subject,) = find_study(root / "bids", settings).subjects
        graph = SubjectGraph(subject, settings, Folders(root / "out", root / "work"))
        init_subject_wf.add_to(graph)
    modules = {node: type(node.interface).__module__.rpartition(".")[2] for node in graph.nodes.values()}
    stage = {node: module.lstrip("_").partition("_")[0] for node, module in modules.items()}  # bundles_report: bundles
    flow = networkx.DiGraph()
    for early, late in graph.workflow._graph.edges():
        if stage[early] != stage[late] and not late.interface.exports:
            flow.add_edge(stage[early], stage[late])
    # Stages that feed each other share a box, and an arrow that a longer path implies is left out.
    merged = networkx.condensation(flow)
    names = {number: ", ".join(sorted(members)) for number, members in merged.nodes(data="members")}
    return networkx.relabel_nodes(networkx.transitive_reduction(merged), names)


def drawn(flow):
    rows, places = [sorted(row) for row in networkx.topological_generations(flow)], {}
    wide = {name: max(BOX[0], 8 * len(name) + 16) for name in flow}
    pitch = max(COLUMN, *(wide[name] + 20 for row in rows if len(row) > 1 for name in row))
    width = max(pitch * max(map(len, rows)), *(size + 20 for size in wide.values()))
    for depth, row in enumerate(rows):
        row.sort(key=lambda name: sum(places[one][0] for one in flow.pred[name]) / max(len(flow.pred[name]), 1))
        places |= {name: (width / 2 + pitch * (n - (len(row) - 1) / 2), ROW * depth + 20) for n, name in enumerate(row)}
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{ROW * len(rows) - 30}" '
        'font-family="sans-serif" font-size="14" text-anchor="middle" style="background:#fff">',
        '<marker id="a" refX="7" refY="4" markerWidth="8" markerHeight="8" orient="auto">'
        '<path d="M0 0L8 4L0 8z" fill="#566070"/></marker>',
    ]
    half = BOX[1] / 2
    for (x, y), (to_x, to_y) in ((places[early], places[late]) for early, late in sorted(flow.edges)):
        lines.append(f'<path d="M{x:g} {y + half:g}L{to_x:g} {to_y - half:g}" stroke="#566070" marker-end="url(#a)"/>')
    for name, (x, y) in places.items():
        box = f'x="{x - wide[name] / 2:g}" y="{y - half:g}" width="{wide[name]}" height="{BOX[1]}" rx="5"'
        lines.append(f'<rect {box} fill="#e9f3fa" stroke="#0067a3"/><text x="{x:g}" y="{y + 5:g}">{name}</text>')
    return "\n".join([*lines, "</svg>\n"])


def pages():
    return {DOCS / "api.md": reference(), DOCS / "images/stages.svg": drawn(stages())}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
