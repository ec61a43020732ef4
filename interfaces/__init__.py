"""Nipype interfaces. Those in `__all__` are public, and take and give ordinary files; see docs/interfaces.md.

The modules of this package are the steps of the command's graphs, and are private. A public interface runs a part of
those graphs, so it is defined a layer up and only named here, which also keeps this import free of Nipype.
"""

import importlib
from typing import Any

_HOMES = {
    "QualityControl": "scans",
    "EddyCorrect": "scans",
    "RegisterVisits": "scans",
    "QSDR": "scans",
    "TrackDifference": "differential",
    "ShamFDR": "differential",
    "AlisaTemplate": "analyses",
    "PropagateROIs": "analyses",
    "TractProfiles": "analyses",
    "LesionProfiles": "analyses",
    "FibreDispersion": "analyses",
    "init_subject_wf": "subject",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"tractlapse.workflows.public.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
