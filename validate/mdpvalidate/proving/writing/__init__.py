"""A report's proofs as a paper would have them, in LaTeX, Markdown or HTML."""
