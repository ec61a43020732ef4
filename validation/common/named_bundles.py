"""Scoring the protocols on the HCP1065 atlas, for a test and for a validation script."""

from fnmatch import fnmatch

import numpy as np

from tractlapse.bundles.gates import match_protocols
from tractlapse.bundles.protocols import load_protocols
from tractlapse.core.streamlines import Streamlines
from tractlapse.io.imaging.tracts import find_tracts, read_tracts

# The atlas's bundle for each protocol, and then those that share the whole course between its gates.
NAMES = {
    "Corticospinal": ("CorticospinalTract{}",),
    "Uncinate": ("UncinateFasciculus{}",),
    "Cingulum": ("Cingulum{}_FrontalParietal", "Cingulum{}_FrontalParahippocampal", "Cingulum{}_Parolfactory"),
    "ForcepsMajor": ("ForcepsMajor",),
    "OpticRadiation": ("OpticRadiation{}",),
    "Arcuate": ("ArcuateFasciculus{}",),
    "InferiorLongitudinal": ("InferiorLongitudinalFasciculus{}",),
    "InferiorFrontoOccipital": ("InferiorFrontoOccipitalFasciculus{}",),
    "Fornix": ("Fornix{}",),
    "ForcepsMinor": ("ForcepsMinor",),
    "CallosalBody": ("CorpusCallosum_Body",),
}


def finer(lines, times=3):
    return [
        np.stack(
            [np.interp(np.arange(times * (len(line) - 1) + 1) / times, np.arange(len(line)), a) for a in line.T], 1
        )
        for line in lines
    ]


def score_protocols(folder):
    """For each title: the share kept of its own bundle, and the largest share kept of any other, with its name."""
    bundles = {name: read_tracts(path) for name, path in find_tracts(folder).items()}
    bundles = {name: finer(lines.keep(lines.spread(400))) for name, lines in bundles.items()}
    owners = np.repeat(list(bundles), [len(lines) for lines in bundles.values()])
    passing = match_protocols(Streamlines.from_list([line for lines in bundles.values() for line in lines]))
    scores = {}
    for protocol in load_protocols():
        stem = protocol.name.removesuffix("Left").removesuffix("Right")
        patterns = ["*_" + name.format(protocol.name[len(stem) :][:1]) for name in NAMES[stem]]
        kept = {name: passing[protocol.title][owners == name].mean() for name in bundles}
        (own,) = (name for name in kept if fnmatch(name, patterns[0]))
        other = max((name for name in kept if not any(fnmatch(name, one) for one in patterns)), key=kept.get)
        scores[protocol.title] = (kept[own], kept[other], other.split("_", 1)[1])
    return scores
