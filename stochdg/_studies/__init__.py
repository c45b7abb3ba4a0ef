"""What each kind of call does with its paths."""
