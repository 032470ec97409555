"""The health monitor: which sensor does not fit, what to do about it, and the verdict on a run."""
