"""The output folder: its names, its images and streamlines, and the record of what wrote each file."""
