"""The result of `gam`: its predictions, tables, plots and files."""
