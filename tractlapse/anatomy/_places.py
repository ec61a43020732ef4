"""A place in plain words: side, lobe and structure."""

import tomllib
from collections import Counter
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from tractlapse.anatomy._pathways import Anatomy
from tractlapse.core.arrays import FloatArray, even_choice

LANDMARKS = Path(__file__).with_name("places.toml")
MOST_POINTS = 2000
ONE_SIDED, MIDLINE_MM = 0.8, 2.0  # of the points, at least this far to one side
SECOND_PART, LEAST_IN_STRUCTURE = 0.3, 0.35  # of the points
DEEP, UNPAIRED = "hemisphere", ("brainstem", "cerebellum")


def place_of(anatomy: Anatomy, points: FloatArray) -> str:
    """Where points (n, 3) of the subject space lie, as "left frontal lobe, in the corona radiata". Empty in doubt."""
    if anatomy.doubt or anatomy.mni is None or not len(points):
        return ""
    return place_in_mni(anatomy.mni.to_mni(points[even_choice(np.arange(len(points)), MOST_POINTS)]))


def place_in_mni(points: FloatArray) -> str:
    tables, mirrored = tomllib.loads(LANDMARKS.read_text("utf-8")), np.c_[np.abs(points[:, 0]), points[:, 1:]]
    parts, structure = _parts(mirrored, tables["parts"]), _structure(mirrored, tables["structures"])
    shares = {"left": np.mean(points[:, 0] < -MIDLINE_MM), "right": np.mean(points[:, 0] > MIDLINE_MM)}
    side = next((name for name, share in shares.items() if share >= ONE_SIDED), "")
    if side:
        words = [f"{side} side of the {part}" if part == "brainstem" else f"{side} {part}" for part in parts]
    elif parts == [DEEP] and np.median(mirrored[:, 0]) < 5 * MIDLINE_MM:
        words = ["midline"]
    else:
        words = [part if part in UNPAIRED else f"both {part}s" for part in parts]
    if structure:
        return f"{' and '.join(words)}, in the {structure}"
    return " and ".join(words) + (", deep" if parts == [DEEP] else "")


def _parts(points: FloatArray, landmarks: Mapping[str, Any]) -> list[str]:
    """The part of the brain that holds most points, and a second that holds many."""
    distances = [np.linalg.norm(points[:, None] - np.array(one), axis=2).min(1) for one in landmarks.values()]
    (first, _), *others = Counter(np.argmin(distances, 0).tolist()).most_common(2)
    chosen = [first, *(index for index, count in others if count >= SECOND_PART * len(points))]
    names = [list(landmarks)[index] for index in chosen]
    # A lobe already says which hemisphere.
    return [name for name in names if name != DEEP] if any("lobe" in name for name in names) else names


def _structure(points: FloatArray, structures: Mapping[str, Any]) -> str:
    """The structure that holds most points, if it holds a fair share."""
    depths = np.array([_distance(points, one["lines"]) / one["radius"] for one in structures.values()])
    counts = np.bincount(depths.argmin(0)[depths.min(0) <= 1], minlength=len(structures))
    return list(structures)[counts.argmax()] if counts.max() >= LEAST_IN_STRUCTURE * len(points) else ""


def _distance(points: FloatArray, lines: list[list[list[float]]]) -> FloatArray:
    """From each point to the nearest of the lines' straight pieces."""
    starts, ends = np.array([piece for line in lines for piece in pairwise(line)], float).transpose(1, 0, 2)
    offsets, spans = points[:, None] - starts, ends - starts
    along = np.clip((offsets * spans).sum(2) / (spans**2).sum(1), 0, 1)
    return np.asarray(np.linalg.norm(offsets - along[..., None] * spans, axis=2).min(1))
