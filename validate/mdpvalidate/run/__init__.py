"""The one loop that checks a subject, and adds up what it finds."""
