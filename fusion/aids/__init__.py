"""One module for each source of information: a residual, a Jacobian and a variance."""
