"""`--range`: a seeded search of the parameters for a setting at which a check fails.

`drawing` gives the settings, and `exploring` runs a check at each. It hands each check's first
failure to `shrinking`. `claims` and `solvers` say what `structure` and `check` do at one setting.
"""
