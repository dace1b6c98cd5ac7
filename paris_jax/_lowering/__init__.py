"""What only makes a step faster. The package gives the same answers without it."""
