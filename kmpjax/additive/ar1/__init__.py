"""Normal noise that is correlated in time."""
