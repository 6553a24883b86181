"""From FID to spectrum, aligning the axis, and checks of a whole spectrum."""
