"""Steps: the moves that methods are composed of. No step knows of another."""
