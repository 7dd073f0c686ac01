"""`geodose list`."""

from geodose.methods.names import with_name
from geodose.settings import BUNDLED, RECIPES, read_toml, toml_files


def list_bundled() -> None:
    """Show the bundled experiments, recipes, methods and learners."""
    from geodose.methods.registry import METHODS
    from geodose.models.learners import LEARNERS

    print("Experiments (geodose run NAME --out DIR)")
    for name, path in toml_files(BUNDLED).items():
        print(f"  {name:<24} {read_toml(path)['description']}")
    print("\nMethods (give the label or the name)")
    for label, method in METHODS.items():
        summary = (method.__doc__ or "").splitlines()[0].partition(": ")[2]
        print(f"  {with_name(label):<24} {summary}")
    print(f"\nLearners: {', '.join(LEARNERS)}, oracle")
    print(f"Recipes (geodose substrate NAME): {', '.join(toml_files(RECIPES))}")
