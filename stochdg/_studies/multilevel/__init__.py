"""`multilevel`: corrections from level to level, and their sum."""
