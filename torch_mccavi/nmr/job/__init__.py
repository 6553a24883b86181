"""A fit of many spectra as one job: plan it, spread it over workers, store it and write its tables.

`api` makes the plan, `execution` carries it out, and `dispatch` streams its spectra through the workers.
"""
