"""What only a whole orbit shows: regimes, intrusions and correlations."""
