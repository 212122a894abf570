"""Reading what users give as answers: a solver's values and actions, or a policy to follow.

Start at `table.open_table`. Whatever the source, it gives rows that each hold a state, a horizon
and the answers there:

1. The source becomes a header and rows. Text is split by `_support.tables`, a data frame by
   `sheets`, and the arrays of NumPy and MATLAB are laid out by `array_roles` and `arrays`.
2. `header` gives each column its role, such as "value", "state:x" or "parameter:mu". `naming` adds
   the names that the user gave with --names.
3. `columns` turns a row's cells into a state and a parameter setting of the model.
4. `actions` and `numbering` tell which of the model's actions a cell means.
"""
