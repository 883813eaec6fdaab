"""A run's folder, its results.csv, figures and TensorBoard events."""
