"""What each command does, as a call: checked input in, a folder of results out."""
