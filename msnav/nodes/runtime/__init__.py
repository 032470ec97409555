"""What the nodes share: the executor, topics, parameters, TF and diagnostics."""
