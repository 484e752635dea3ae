"""The numerical error of a Forward, and how to lower it."""
