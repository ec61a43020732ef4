"""Tables: those that we write, and users' own."""
