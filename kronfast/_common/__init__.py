"""What every solver shares: input checks, batches, the team, errors and results."""
