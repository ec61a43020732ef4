"""Diffusivity profiles of single streamlines through lesions (Klistorner et al. 2021)."""
