"""A report as one HTML file that needs no network."""

from jinja2 import Environment, PackageLoader, StrictUndefined

from cachewright.report.parts import Report
from cachewright.version import VERSION


def render(report: Report) -> str:
    templates = Environment(
        loader=PackageLoader("cachewright.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template("report.html").render(report=report, version=VERSION)
