"""What the labels of a table say: of its columns, its times and its units."""
