"""What a channel can be given as: paths, profiles, clusters, drives and responses."""
