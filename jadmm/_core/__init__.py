"""What the driver and the three problem families share."""
