"""Several linear matrix equations at once."""
