"""Along-tract profiles with kernel matching."""
