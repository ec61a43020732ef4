"""Longitudinal diffusion MRI: which white-matter pathways changed, by how much, and how far to trust that."""

from tractlapse.version import VERSION as __version__

__all__ = ["__version__"]
