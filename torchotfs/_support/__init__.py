"""Private helpers: input checks, random draws and the late import of Sionna."""
