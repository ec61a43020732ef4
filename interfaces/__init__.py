"""Nipype interfaces. Those in `__all__` are public, and take and give ordinary files; see docs/interfaces.md.

A public interface runs a part of the command's graphs, whose own steps are in `steps/` and are private.
Names are imported on first use, so that a step can be loaded without the graphs above it.
"""

import importlib
from typing import Any

_HOMES = {
    "QualityControl": "interfaces.scans",
    "EddyCorrect": "interfaces.scans",
    "RegisterVisits": "interfaces.scans",
    "QSDR": "interfaces.scans",
    "TrackDifference": "interfaces.comparisons",
    "ShamFDR": "interfaces.comparisons",
    "AlisaTemplate": "interfaces.analyses",
    "PropagateROIs": "interfaces.analyses",
    "TractProfiles": "interfaces.analyses",
    "LesionProfiles": "interfaces.analyses",
    "FibreDispersion": "interfaces.analyses",
    "init_subject_wf": "workflows.subject",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"tractlapse.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
