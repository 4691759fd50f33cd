"""What keeps the roles running: their loop, start-up, upgrades, metrics and probes."""
