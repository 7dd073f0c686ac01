"""The geodose page of Dask's dashboard. The driver sends figures, and the scheduler serves them.

The scheduler imports this module, so it must not import the numerical libraries.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jinja2
from distributed import Client, Scheduler
from distributed.utils import format_dashboard_link
from tornado import web

from geodose.clusters import dask_internals

PAGE = "geodose"
logger = logging.getLogger("geodose")

_templates = jinja2.Environment(
    loader=jinja2.FileSystemLoader([Path(__file__).parent, dask_internals.DASHBOARD_TEMPLATES]),
    autoescape=True,
)


class DashboardPage:
    """Adds the page to the dashboard, and sends it this run's figures from the driver.

    A page that cannot be shown never stops a run. Its `address` is then None.
    """

    def __init__(self, client: Client, attempt: str) -> None:
        self.client = client
        self.attempt = attempt  # tells this run from others on the same scheduler
        self.address: str | None = None

    def __enter__(self) -> "DashboardPage":
        with _quietly():
            place = self.client.run_on_scheduler(dask_internals.add_dashboard_page, PAGE, _Handler)
            if place:
                host, port, prefix = place
                root = format_dashboard_link(host, port).removesuffix("/status")
                self.address = f"{root}{prefix}/{PAGE}"
        return self

    def show(self, view: dict[str, Any]) -> None:
        """Replace this run's figures on the page."""
        if self.address and self.client.status == "running":
            with _quietly():
                self.client.set_metadata([PAGE, self.attempt], view | {"client": self.client.id})

    def __exit__(self, *error: object) -> None:
        if self.address and self.client.status == "running":
            with _quietly():
                # The page itself stays, for other runs may use it.
                self.client.run_on_scheduler(dask_internals.withdraw_metadata, PAGE, self.attempt)


@contextmanager
def _quietly() -> Iterator[None]:
    try:
        yield
    except Exception:  # Dask makes no promise about its dashboard's insides
        logger.debug("The dashboard's geodose page is unavailable.", exc_info=True)


class _Handler(web.RequestHandler):
    """Serves the page from the scheduler, with the figures of every live run."""

    def initialize(self, scheduler: Scheduler, navigation: dict[str, Any]) -> None:
        self.scheduler = scheduler
        self.navigation = navigation

    def get(self) -> None:
        # Only of connected drivers, since one that was killed never withdrew its figures.
        runs = dask_internals.live_metadata(PAGE, self.scheduler).values()
        self.write(_templates.get_template("dashboard.html").render(self.navigation, runs=runs))
