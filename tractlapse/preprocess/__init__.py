"""Brain masks and the correction of motion, eddy currents and distortion."""
