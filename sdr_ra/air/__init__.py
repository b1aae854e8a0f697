"""What both ends of the link agree on."""
