"""The sdr-ra command, one file per subcommand."""
