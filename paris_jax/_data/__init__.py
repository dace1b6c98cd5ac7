"""The door for data: tables, times and panels go in, and plain arrays come out."""
