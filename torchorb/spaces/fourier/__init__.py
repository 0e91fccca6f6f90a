"""Fields that are periodic along every axis."""
