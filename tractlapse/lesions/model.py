"""How axonal loss and demyelination raise diffusivity (Klistorner et al. 2021), in µm²/ms."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Damage:
    loss: float  # share of the axons
    rd_axonal: float
    rd_myelin: float


@dataclass(frozen=True)
class DamageModel:
    normal_ad: float = 1.22
    lost_ad: float = 2.5
    normal_rd: float = 0.59
    lost_rd: float = 1.7
    demyelinated_rd: float = 0.20

    def forward(self, loss: float, demyelination: float = 1.0) -> tuple[float, float]:
        """ΔAD = f (2.5 − 1.22) and ΔRD = 0.20 (1 − f) + f (1.7 − 0.59), for the loss f."""
        myelin = demyelination * self.demyelinated_rd * (1 - loss)
        return loss * (self.lost_ad - self.normal_ad), myelin + loss * (self.lost_rd - self.normal_rd)

    def invert(self, delta_ad: float, delta_rd: float) -> Damage:
        """ΔAD gives the loss, and the ΔRD that the loss leaves unexplained is demyelination.

        Nothing is clipped to its physical range, since that would bias means.
        """
        loss = delta_ad / (self.lost_ad - self.normal_ad)
        axonal = loss * (self.lost_rd - self.normal_rd)
        return Damage(loss, axonal, delta_rd - axonal)
