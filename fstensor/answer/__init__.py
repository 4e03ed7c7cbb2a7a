"""What the search says: the outliers, the recommendation and the fitted model."""
