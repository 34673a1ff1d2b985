"""Reading and writing. Units, ordering and conventions are settled here, once."""
