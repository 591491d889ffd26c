"""From what the user gave to what the engine takes."""
