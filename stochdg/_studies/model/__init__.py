"""An ensemble as a function of its inputs, with its derivatives."""
