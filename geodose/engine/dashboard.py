"""The geodose page of Dask's dashboard. The driver sends figures, and the scheduler serves them."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import distributed
import jinja2
from distributed import Client, Scheduler
from distributed.utils import format_dashboard_link
from tornado import web

PAGE = "geodose"
logger = logging.getLogger("geodose")

_templates = jinja2.Environment(
    loader=jinja2.FileSystemLoader(
        [Path(__file__).parent, Path(distributed.__file__).parent / "http" / "templates"]
    ),
    autoescape=True,
)


class Page:
    """The driver's end. A page that cannot be shown never stops a run; its address is None."""

    def __init__(self, client: Client, attempt: str) -> None:
        self.client, self.attempt = client, attempt
        self.address: str | None = None

    def __enter__(self) -> "Page":
        with _quietly():
            if place := self.client.run_on_scheduler(_add_page):
                host, port, prefix = place
                root = format_dashboard_link(host, port).removesuffix("/status")
                self.address = f"{root}{prefix}/{PAGE}"
        return self

    def show(self, view: dict[str, Any]) -> None:
        if self.address and self.client.status == "running":
            with _quietly():
                self.client.set_metadata([PAGE, self.attempt], view | {"client": self.client.id})

    def __exit__(self, *error: object) -> None:
        if self.address and self.client.status == "running":
            with _quietly():
                self.client.run_on_scheduler(_withdraw, self.attempt)


@contextmanager
def _quietly() -> Iterator[None]:
    try:
        yield
    except Exception:  # Dask makes no promise about its dashboard's insides
        logger.debug("The dashboard's geodose page is unavailable.", exc_info=True)


class _Handler(web.RequestHandler):
    def initialize(self, scheduler: Scheduler, navigation: dict[str, Any]) -> None:
        self.scheduler, self.navigation = scheduler, navigation

    def get(self) -> None:
        runs = _live_runs(self.scheduler).values()
        self.write(_templates.get_template("dashboard.html").render(self.navigation, runs=runs))


def _live_runs(scheduler: Scheduler) -> dict[str, Any]:
    """A driver that was killed never withdrew its figures."""
    runs = scheduler.task_metadata.get(PAGE, {})
    return {attempt: run for attempt, run in runs.items() if run["client"] in scheduler.clients}


def _add_page(dask_scheduler: Scheduler) -> tuple[str, int, str] | None:
    """The dashboard's host, port and URL prefix, if there is a dashboard."""
    server = dask_scheduler.http_application
    dashboard = next((app for app in server.applications if hasattr(app, "app_paths")), None)
    if dashboard is None:
        return None
    from distributed.dashboard.scheduler import template_variables  # needs Bokeh

    navigation = template_variables(dask_scheduler)
    if PAGE not in navigation["pages"]:
        navigation["pages"].insert(1, PAGE)
        arguments = {"scheduler": dask_scheduler, "navigation": navigation}
        server.add_application(
            web.Application([(f"{dashboard.prefix}/{PAGE}", _Handler, arguments)])
        )
    host = dask_scheduler.http_server.address
    everywhere = host in ("0.0.0.0", "::")
    return (
        dask_scheduler.ip if everywhere else host,
        dask_scheduler.http_server.port,
        dashboard.prefix,
    )


def _withdraw(attempt: str, dask_scheduler: Scheduler) -> None:
    """The page itself stays, for other runs may use it."""
    others = {key: run for key, run in _live_runs(dask_scheduler).items() if key != attempt}
    dask_scheduler.task_metadata.pop(PAGE, None)
    if others:
        dask_scheduler.task_metadata[PAGE] = others
