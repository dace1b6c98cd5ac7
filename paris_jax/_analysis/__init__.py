"""What can be read from a function's operations, and the derivatives that rest on that."""
