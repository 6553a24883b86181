"""The target that every method shares: priors, shrinkage and bound, with its Newton step and covariance."""
