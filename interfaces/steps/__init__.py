"""The private steps of the command's graphs, one thin Nipype interface each."""
