"""What a model is, and how its parameters are declared, found, checked and unconstrained."""
