"""Aligning the axis, finding the pH, and checks of a whole spectrum. `survey` runs them."""
