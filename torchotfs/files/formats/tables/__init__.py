"""From text and workbooks to columns of numbers."""
