"""The msnav command, one module a subcommand."""
