"""From the input and the options to a plan, and from the plan to one task for each spectrum."""
