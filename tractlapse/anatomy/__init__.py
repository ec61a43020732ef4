"""Where am I, and which pathways pass here? The map to MNI space, the fibres, the named pathways, and names."""
