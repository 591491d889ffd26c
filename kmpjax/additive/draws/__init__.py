"""The conversion of any algorithm's draws to the sample that a result holds."""
