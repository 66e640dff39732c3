"""Maps and joint draws at a user's places."""
