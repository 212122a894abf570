"""Figures for the presets that were computed outside this package."""

EMPTY_AT_1000 = {
    "fig4": 147.568716927,
    "fig5": 317.659162562,
    "fig6a": 255.605209089,
    "fig6b": 800.709127165,
    "fig6c": 92.237910623,
    "fig8": 70.958658809,
}
FIG8_BY_DEADLINE = {5: 105.208756516, 8: 78.929553777, 12: 65.760397694}

FIG6_STATES = [(0, 0, 0, 0, 1), (0, 0, 0, 0, 2), (0, 0, 1, 0, 2), (0, 1, 1, 0, 2)]
FIG6_DECISIONS = {"fig6a": [0, 0, 1, 2], "fig6b": [1, 2, 3, 4], "fig6c": [0, 0, 0, 1]}
