"""The command line: arguments to frozen settings, progress, exit status."""
