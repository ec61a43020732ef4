"""Users' images, gradient tables, masks and streamlines."""
