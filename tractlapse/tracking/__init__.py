"""The tracker core and operations on streamlines."""
