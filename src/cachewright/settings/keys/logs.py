"""The keys of the logs, and how they are read."""

from typing import Annotated

from cachewright.settings import kinds
from cachewright.settings.keys.section import Section, setting

TimeUnit = Annotated[str | None, kinds.one_of("s", "ms", "us", "ns", "days"), kinds.Flag("s|ms|us|ns|days")]


class LogKeys(Section):
    """Logs"""

    logs: kinds.LogPaths = setting((), "log or trace files, folders or globs; - is standard input")
    log_format: kinds.Text = setting(None, "your nginx log_format string (default: told from the content)")
    log_fields: kinds.FieldNames = setting({}, "where a log keeps a field, as in url=request.uri; - if it has none")
    time_unit: TimeUnit = setting(None, "of times that are numbers; days are a spreadsheet's (default: by their size)")
    site_from: kinds.SiteFrom = setting(None, "how a request gets its site (default: column, else file)")
    exclude_clients: kinds.Prefixes = setting((), "prefixes of your own caches, whose misses would count twice")
    query: kinds.Query = setting(None, "what a URL keeps of its query (default: drop); =-NAME keeps all but that")
    strip: kinds.Regex = setting(None, "the part of a path to ignore, such as a session token")
