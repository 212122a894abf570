"""What the user asked: a family of models, values for its parameters, and the question."""
