"""What counts as another mode, and how widely it is looked for, in small and large models alike."""

VALLEY_DEPTH = 2.0  # A dip in log-density that separates two modes.
NEGLIGIBLE_GAP = 8.0  # A mode this far below another, in log-density or the ELBO, holds no mass.
APART = 3.0  # In sds: two places this far from each other are distinct.
PRIOR_SPREAD = 1.5  # Optimisers start over this multiple of the prior's scale.
SEARCH_STEPS = 30  # Gradients, for each of them.
MOST_STARTS = 1024
MOST_MODES = 6  # That are fitted in full.
LINE_POINTS = 16  # At which a line is scanned for a valley.
