"""The error-state filter, its measurement models, the cascade and the smoother."""
