"""Pictures of a fit: the HTML report, and the same plots as matplotlib figures."""
