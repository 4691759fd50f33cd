"""What an app stores: the formats of its records, its topics, and how those are made and read."""
