"""`Stepper`: paths that wait between the user's calls."""
