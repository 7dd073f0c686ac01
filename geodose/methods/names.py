"""A readable name for each built-in method. Stored runs and tables keep the short labels.

This module imports nothing, so that commands can show the names without loading the methods.
"""

NAMES = {
    "M1": "split",
    "M2": "dose-weighted",
    "M3": "residual-orbit",
    "M4": "product-orbit",
    "M5": "graph-safe-weighted",
    "M6": "geodose-cp",
    "M7": "innovation",
    "M8": "rehearsal",
    "GS": "graph-safe",
    "E1": "propensity-kernel",
    "E2": "shift-weighted",
    "E3": "local-spatial",
}
LABELS = {name: label for label, name in NAMES.items()}


def as_label(method: str) -> str:
    """The label of a readable name, such as "M8" for "rehearsal". Other names are unchanged."""
    return LABELS.get(method.lower(), method)


def with_name(label: object) -> str:
    """The label with its readable name, such as "M8 rehearsal", for display."""
    if isinstance(label, str) and label in NAMES:
        return f"{label} {NAMES[label]}"
    return str(label)
