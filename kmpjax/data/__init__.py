"""The reading, checking and coding that turn the user's data into arrays for a fit."""
