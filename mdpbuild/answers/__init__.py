"""Reading what users give as answers: tables, arrays and actions."""
