"""The offloading paper as a subject: its lean solver, claims, cases and known mistakes."""
