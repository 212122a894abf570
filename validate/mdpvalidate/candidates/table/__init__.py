"""Tables of another program's answers, as that program or a spreadsheet saved them."""
