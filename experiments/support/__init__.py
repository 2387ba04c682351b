"""What the commands share: flags, flagfiles, errors and the terminal."""
