"""General pieces that every other package uses: errors, progress, devices and serialisation."""
