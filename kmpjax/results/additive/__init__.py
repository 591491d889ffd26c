"""What `gam` returns."""
