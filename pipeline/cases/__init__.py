"""The database of episodes, and of what operators said about them."""
