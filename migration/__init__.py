"""The MHHS migration register."""
