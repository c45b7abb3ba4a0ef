"""steps="auto": trial runs that choose the steps."""
