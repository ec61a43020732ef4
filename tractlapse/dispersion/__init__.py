"""Tracking through fanning fibres (ND-Track)."""
