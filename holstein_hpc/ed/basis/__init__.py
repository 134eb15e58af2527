"""The states of a sector, and how ranks share them."""
