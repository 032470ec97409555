"""The measurement models and priors of the adjustment, one module for each kind."""
