"""What differs between PyMC 5 and 6, and every use of another package's private names."""
