"""Names that would run, or break, as HTML, LaTeX, a formula, mathtext or a path."""

CONFIGURATION = r"=../<script>document.title='x'</script> $\nosuch$ 50% & #1"
METHOD = r"_<b>{a}^$\frac$ --"
SITES = [r"[north] $\nosuch$", "@süd|~"]
