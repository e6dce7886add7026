"""From cells to a book of contracts."""
