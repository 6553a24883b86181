"""A fit of many spectra as one job: plan it, spread it over workers, store it and write its tables."""
