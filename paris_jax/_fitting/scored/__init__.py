"""The search by the score from particles."""
