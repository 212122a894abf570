"""An interpreter of the users' Python, in which a number may be a symbol.

Python code can tell a symbol from a number in many ways, and would then take a path that no real
state takes. So the users' functions are never called on symbols. Their syntax trees are
interpreted, and whatever is not known to mean the same for symbols and numbers is refused.
"""
