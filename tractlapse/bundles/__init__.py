"""The same bundles at every visit (ALISA, Aarnink et al. 2014)."""
