"""MC-CAVI, MCMC and BBVI, with their schedules, callbacks and checkpoints."""
