"""The `seqmodels` command line, with a module for each subcommand."""
