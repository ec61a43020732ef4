"""Long tables in pandas: their key columns under one set of names, and their cells as text or as numbers."""

import re
from typing import Any

import numpy as np

from tractlapse.core.arrays import Array, FloatArray
from tractlapse.core.errors import InputError
from tractlapse.io.tabular.sheets import MISSING_WORDS
from tractlapse.io.tabular.tables import MISSING

Frame = Any  # pandas.DataFrame, which is slow to import

# Ours first, then those of pyAFQ, TractSeg and people's own sheets.
KEY_NAMES = {
    "participant_id": ("participant_id", "subjectid", "subject_id", "subject", "participant", "patient_id", "id"),
    "session_id": ("session_id", "sessionid", "session", "visit", "timepoint"),
    "bundle": ("bundle", "tractid", "tract"),
    "node": ("node", "nodeid"),
}
UNNAMED = "bundle"


def key_columns(names: list[str]) -> dict[str, str]:
    """The renaming that gives the key columns our names."""
    found = {key: next((name for name in known if name in names), None) for key, known in KEY_NAMES.items()}
    return {name: key for key, name in found.items() if name}


def keyed(frame: Frame) -> Frame:
    """A copy with lower-case names, and with participant_id, session_id and bundle as text in every row."""
    if not hasattr(frame, "columns"):
        raise InputError(f"The table must be a pandas DataFrame, not a {type(frame).__name__}.")
    indexed = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(indexed) if indexed else frame).rename(columns=lambda name: str(name).strip().lower())
    if frame.columns.has_duplicates:
        raise InputError(f"The table has two columns named {frame.columns[frame.columns.duplicated()][0]}. Rename one.")
    kept = [name for name in frame.columns if name and not re.fullmatch(r"unnamed:[ _]\d+", name)]
    frame = frame[kept].rename(columns=key_columns(kept)).reset_index(drop=True)
    if "participant_id" not in frame:
        raise InputError(f"The table has no column participant_id. It has {', '.join(frame.columns) or 'none'}.")
    if not len(frame):
        raise InputError("The table has no rows.")
    visits = next((frame[name] for name in ("session_id", "days") if name in frame), None)
    keys = {"participant_id": texts_of(frame["participant_id"])}
    keys["bundle"] = texts_of(frame["bundle"]) if "bundle" in frame else np.full(len(frame), UNNAMED)
    for name, texts in keys.items():
        if (lacking := texts == MISSING).any():
            raise InputError(f"Row {lacking.argmax() + 1} of the table has no {name}. Fill it in, or remove the row.")
    labels = np.full(len(frame), MISSING) if visits is None else texts_of(visits)
    return frame.assign(**keys, session_id=np.where(labels == MISSING, "", labels))


def texts_of(column: Any) -> Array:
    """Each cell as text: n/a where it is missing, and a whole number without a decimal point."""
    codes, values = column.factorize()
    texts = [
        f"{one:.0f}" if isinstance(one, float) and one.is_integer() else str(one).strip() for one in values.tolist()
    ]
    return np.array([MISSING if text.lower() in MISSING_WORDS else text for text in (*texts, "")], object).take(
        np.asarray(codes, int)
    )


def numbers_of(column: Any, name: str) -> FloatArray:
    """NaN where a cell is missing or infinite."""
    if column.dtype.kind == "m" and name == "days":
        column = column.dt.total_seconds() / 86_400
    if column.dtype.kind in "iuf":
        values = column.to_numpy(float, na_value=np.nan)
    else:
        texts = texts_of(column)
        try:
            values = np.where(texts == MISSING, "nan", texts).astype(float)
        except ValueError as error:
            cell = str(error).rpartition(": ")[2]
            raise InputError(f"The column {name} holds {cell}, which is not a number. Write a number or n/a.") from None
    return np.where(np.isfinite(values), values, np.nan)
