"""Checks of a scan, and of two scans against each other."""
