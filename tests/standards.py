"""What public validators find wrong with a file. Neither needs a network."""

import netCDF4


def cf_faults(path):
    """Every error and warning of the IOOS checker, for the version that the file declares."""
    from compliance_checker.suite import CheckSuite

    suite = CheckSuite()
    suite.load_all_available_checkers()
    with netCDF4.Dataset(path) as file:
        checker = file.Conventions.replace("CF-", "cf:")
        results, crashes = suite.run_all(file, [checker], skip_checks=[])[checker]
    assert results and not crashes
    failed = [result for result in results if result.value[0] < result.value[1]]  # score, out of
    return [(result.name, result.msgs) for result in failed]


def cog_faults(path):
    from rio_cogeo import cog_validate

    _, errors, warnings = cog_validate(path, quiet=True)
    return errors + warnings
