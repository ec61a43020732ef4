"""Finding subjects and visits on disk, and putting the visits in order."""
