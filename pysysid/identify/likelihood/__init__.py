"""Maximum-likelihood estimation through a filter's prediction errors."""
