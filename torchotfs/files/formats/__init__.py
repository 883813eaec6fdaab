"""From the bytes of a file to its arrays and cells."""
