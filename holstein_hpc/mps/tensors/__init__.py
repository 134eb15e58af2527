"""States as products of matrices, and the gates that act on them. Nothing here knows of a particular model."""
