"""One lesion's profile at one visit, from its pairs of fibres, with how far it can be trusted."""

from dataclasses import dataclass, field

import numpy as np
import scipy

from tractlapse.core.arrays import FloatArray
from tractlapse.lesions.edges import Edge
from tractlapse.lesions.pairs import VisitPairs
from tractlapse.lesions.profiles import CORE, DOUBT, INNER, OUTLINE, PLANAR, SHARE, TRADE, unblurring, without_crossings
from tractlapse.lesions.uncertainty import ANATOMY, Errors, scatter

# Normal deviates. A local crossing is flagged beyond the first, and its correction fades in between the others.
SUSPECT, LIKELY, CERTAIN = 2.0, 2.6, 3.3
LEAST_SCATTER = 0.012  # µm²/ms


@dataclass(frozen=True)
class Profile:
    """Means over one lesion's fibres at one visit: (13, AD and RD) in µm²/ms."""

    lesional: FloatArray
    reference: FloatArray
    delta: FloatArray  # corrected for crossing fibres and partial volume
    contrast: float  # of the core
    t1_loss: tuple[float, float]  # core and rim; NaN without a T1w
    errors: Errors = field(default_factory=lambda: Errors(ANATOMY, ANATOMY[:0]))  # of `delta`
    crossing: float = 0.0  # what the core's ΔAD may have lost to a crossing that the outer points do not predict
    uncrossed: float = 0.0  # the share of that which was given back
    rim: float = 1.0  # the rim's share of the core's damage, with which `delta` was corrected
    rim_by_t1w: bool = False  # whether that share came from a T1w


@dataclass(frozen=True)
class Published:
    """The paper's quantity: its choice of fibres, corrected for crossings but not for partial volume."""

    delta: FloatArray
    fibres: int


def estimate(pairs: VisitPairs, edge: Edge, t1_loss: tuple[float, float]) -> Profile:
    """`pairs` are those of one lesion."""
    own, other, difference = pairs.lesional, pairs.reference, pairs.lesional - pairs.reference
    crossed = without_crossings(difference[..., PLANAR, None] * TRADE, pairs.arc)
    surprise = _surprise(crossed[:, CORE, 0], pairs)
    # Planarity is noisy, and to correct by it everywhere would add more error than most crossings do.
    credence = float(np.interp(surprise, (LIKELY, CERTAIN), (0, 1)))
    each = without_crossings(difference[..., :SHARE], pairs.arc) + credence * crossed
    contrast = difference[..., OUTLINE].mean(0)
    gain = unblurring(contrast, edge.rim)[:, None]
    delta, rim = each.mean(0) * gain, (INNER & (np.arange(len(INNER)) != CORE))[:, None]
    doubt = (own + other)[..., DOUBT].mean(0)[:, None] / 2
    edge_error = delta * INNER[:, None] * np.hypot(doubt * gain, rim * edge.rim_sd) / np.where(rim, edge.rim, 1)
    suspected = crossed.mean(0) * (surprise > SUSPECT)
    errors = Errors(
        np.concatenate([scatter(each, pairs.fibres), ANATOMY, [suspected * (0.75 - credence / 2)]]) * gain,
        edge_error[None],
    )
    lesional, reference = own[..., :SHARE].mean(0), other[..., :SHARE].mean(0)
    crossing = float(suspected[CORE, 0] * gain[CORE, 0])
    return Profile(
        lesional,
        reference,
        delta,
        float(contrast[CORE]),
        t1_loss,
        errors,
        crossing,
        credence,
        edge.rim,
        edge.rim_by_t1w,
    )


def published(pairs: VisitPairs) -> Published | None:
    if not len(pairs.fibres):
        return None
    difference = (pairs.lesional - pairs.reference)[..., :SHARE]
    return Published(without_crossings(difference, pairs.arc).mean(0), len(pairs.fibres))


def _surprise(crossing: FloatArray, pairs: VisitPairs) -> float:
    """How far the mean is from zero, as a normal deviate."""
    terms = scatter(crossing, pairs.fibres)
    if len(terms) < 2:
        return 0.0
    t = abs(crossing.mean()) / np.hypot(np.linalg.norm(terms), LEAST_SCATTER)
    return float(-scipy.special.ndtri(max(scipy.special.stdtr(len(terms) - 1, -t), 1e-30)))
