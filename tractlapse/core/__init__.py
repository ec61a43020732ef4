"""Value types, geometry, errors and the kernels' helpers, which every other layer uses."""
