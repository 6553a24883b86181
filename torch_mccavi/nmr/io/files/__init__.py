"""What every format shares: folders and zips, text, cells, numbers, names and size limits."""
