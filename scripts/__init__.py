"""Long demonstrations and maintenance. Run them as `python -m scripts.NAME`."""
