"""Results and estimates as text, JSON and CSV."""
