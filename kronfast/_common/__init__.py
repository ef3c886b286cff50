"""What every solver shares: input checks, batches, threads, errors and results."""
