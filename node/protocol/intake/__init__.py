"""A source's intake: readings are journalled, acknowledged, and sealed into packets."""
