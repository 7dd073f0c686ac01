"""What several commands use: options, progress, tables and signals."""
