"""A solved stage laid out for people: along its variables, as text, and in a notebook."""
