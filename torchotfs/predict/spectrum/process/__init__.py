"""The channel as a Gaussian process, and its exact posterior under given statistics."""
