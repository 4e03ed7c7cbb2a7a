"""What time series and spatial data share: a regression whose errors have the covariance V(θ)."""
