"""A readable name for each built-in method. Stored runs and tables keep the short labels."""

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
    """M8 for rehearsal. Anything that is no such name stays as it is."""
    return LABELS.get(method.lower(), method)


def with_name(label: object) -> str:
    """As people are shown it, such as "M8 rehearsal"."""
    return f"{label} {NAMES[label]}" if isinstance(label, str) and label in NAMES else str(label)
