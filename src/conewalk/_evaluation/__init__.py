"""Calling the user's function, whichever method runs."""
