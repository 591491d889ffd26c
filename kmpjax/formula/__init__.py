"""Formulas: their grammar, and their values on a frame. No text is ever run as code."""
