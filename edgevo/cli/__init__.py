"""The `edgevo` command: one file a subcommand."""
