"""Results as users see them: objects, tables, pictures and files."""
