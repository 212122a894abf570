"""What a candidate or a claim is held to."""
