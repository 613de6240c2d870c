"""At fixed decisions: search each whole set for worst cases, and have bounds proved."""
