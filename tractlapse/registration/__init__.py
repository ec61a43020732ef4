"""Aligning images, and the space that a subject's visits share."""
