"""What is computed from a posterior without a sampler: fits, forecasts, checks and maps."""
