"""Pictures of similar users, as one HTML page."""
