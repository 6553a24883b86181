"""From fitted areas to what a lab reports: the sample sheet, units and normalisation, and quality control."""
