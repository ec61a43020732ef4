"""The test of change along the fibres: its p, its regions, and what it could have missed."""
