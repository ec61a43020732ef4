"""Differential tractography (Yeh et al. 2019)."""
