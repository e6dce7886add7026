"""From bytes to cells: each file format becomes rows of text."""
