"""What the parameters imply in the long run, whatever the data."""
