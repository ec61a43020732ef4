"""People on the common fibres, without scans: heads that differ, and visits with noise that no test assumes."""

from dataclasses import dataclass

import numpy as np

from tractlapse.change._group.maps import FibreMaps
from tractlapse.change._group.pooling import Layout
from tractlapse.core.arrays import BoolArray, FloatArray

SITE_SD = np.array([[7.0], [2.0]])  # of one visit, in percent, as in rescans at 3 T


@dataclass(frozen=True)
class Heads:
    layout: Layout

    def field(self, random: np.random.Generator, sigma: float, count: int = 2) -> FloatArray:
        """(count, sites) with an SD of 1, smooth over `sigma` voxels."""
        sites = self.layout.template.sites
        values = sites.lattice.blurred(random.standard_normal((len(sites.lattice.voxels), count), np.float32), sigma)
        return np.asarray((values / values.std(0))[sites.homes].T)

    def pathway(self, name: str) -> BoolArray:
        template = self.layout.template
        (found,) = (one for one in template.anatomy.pathways if one.name == name)
        return np.isin(template.sites.sources, found.fibres[found.shares > 0.5])

    def visits(self, random: np.random.Generator, count: int, noise: float = 1.0) -> list[FibreMaps]:
        """One healthy person. It has its own level, broad and skewed patches, and lies 2 mm off the template.

        Each visit adds noise that varies with the person and the place, a drift, and now and then a local artefact.
        """
        template, sites = self.layout.template, self.layout.template.sites
        slopes = sites.lattice.slopes(sites.amounts[sites.first])[:, sites.homes]
        white = np.clip(sites.amounts + 0.7 * (slopes * self.field(random, 3, 3)).sum(0), 0.05, 1.2)
        own = (
            0.05 * self.field(random, 4) - 0.03 * np.exp(0.7 * self.field(random, 1.5)) + random.normal(0, 0.04, (2, 1))
        )
        head = np.stack([0.12 * white, 0.9 - 0.25 * white]) * np.exp(own * [[1], [-0.4]])
        scatter = noise * random.lognormal(0, 0.25) * SITE_SD / np.sqrt(sites.amounts)
        errors = []
        for _ in range(count):
            error = scatter * (self.field(random, 0.7) + 0.15 * self.field(random, 3) + random.normal(0, 0.1, (2, 1)))
            distance = np.linalg.norm(template.points - random.choice(template.points), axis=1)[sites.homes]
            errors.append(error - (random.random() < 0.3) * random.exponential(2) * scatter * (distance < 10))
        seen = np.where(
            template.points[sites.homes, 2] > random.uniform(-90, -45), 1, np.nan
        )  # some lack the cerebellum
        return [
            FibreMaps(
                (head * (1 + error / 100) * seen).astype(np.float32),
                (head * scatter / 100) ** 2,
                (error - errors[0]) * seen if number else None,
                2 * scatter**2 if number else None,
                1000.0,
                0.05,
            )
            for number, error in enumerate(errors)
        ]
