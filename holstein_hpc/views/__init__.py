"""Results as pictures, text and tables."""
