"""What a plugin implements or is handed, and what a solve returns."""
