"""What published data sets share: downloads, archives, official text files and splits."""
