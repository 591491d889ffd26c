"""Curves and surfaces: their basis, their cells, their prior and their move."""
