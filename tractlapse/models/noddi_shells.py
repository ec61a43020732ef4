"""Whether two visits' NODDI values can be compared: they depend on every shell, and not only on the tensor's."""

import numpy as np

from tractlapse.core.scan import Gradients
from tractlapse.models.noddi import LEAST_B

SAME_B = 0.1


def shells_of(gradients: Gradients) -> str:
    """The b-values of the shells that show tissue, as text for a table."""
    means = (float(gradients.bvals[shell].mean()) for shell in gradients.shells())
    return " ".join(f"{round(mean, -1):g}" for mean in means if mean >= LEAST_B)


def _same_shells(shells: object, first: object) -> bool:
    """Also true if the shells of either visit are unknown."""
    if not shells or not first:
        return True
    here, there = (np.array(str(text).split(), float) for text in (shells, first))
    near = np.abs(here[:, None] - there) <= SAME_B * np.maximum(here[:, None], there)
    return bool(near.any(0).all() and near.any(1).all())


def shells_note(shells: object, first: object) -> str:
    """Why a visit is not comparable with the first; empty if it is."""
    if _same_shells(shells, first):
        return ""
    return f"NODDI is not comparable with the first visit: b = {shells}, not {first}"
