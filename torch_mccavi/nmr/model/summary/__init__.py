"""From a fit to intervals, verdicts and curves."""
