"""The body of a request to the collection of triggers (RFC 8007 §5)."""

from typing import Annotated, Any

from pydantic import ConfigDict, Field, StrictBool, StringConstraints, ValidationError

from cachewright.control.protocol.fields import Message
from cachewright.errors import CachewrightError

MOST_URLS = 1000
MOST_PATTERNS = 20
LONGEST_PATTERN = 500

_Text = Annotated[str, StringConstraints(max_length=4000)]


class MalformedError(CachewrightError):
    pass


class PatternMatch(Message):
    model_config = ConfigDict(extra="forbid")  # With a flag misspelt, it would purge other files than were meant.

    pattern: Annotated[str, StringConstraints(max_length=LONGEST_PATTERN)]
    case_sensitive: StrictBool = Field(default=False, alias="case-sensitive")
    match_query_string: StrictBool = Field(default=False, alias="match-query-string")


class TriggerSpecification(Message):
    model_config = ConfigDict(extra="allow")  # The status gives them back, as an error.

    type: _Text
    urls: tuple[_Text, ...] = Field(default=(), alias="content.urls", max_length=MOST_URLS)
    patterns: tuple[PatternMatch, ...] = Field(default=(), alias="content.patterns", max_length=MOST_PATTERNS)
    collections: tuple[_Text, ...] = Field(default=(), alias="content.ccid")
    metadata_urls: tuple[_Text, ...] = Field(default=(), alias="metadata.urls")
    metadata_patterns: tuple[PatternMatch, ...] = Field(default=(), alias="metadata.patterns")

    def as_sent(self) -> dict[str, Any]:
        return self.model_dump(mode="json", by_alias=True, exclude_unset=True)

    def targets(self) -> dict[str, Any]:
        return {name: value for name, value in self.as_sent().items() if name != "type"}


class Command(Message):
    trigger: TriggerSpecification | None = None
    cancel: tuple[_Text, ...] | None = Field(default=None, min_length=1, max_length=MOST_URLS)
    cdn_path: tuple[_Text, ...] = Field(alias="cdn-path", min_length=1)


def read_command(body: bytes, cdn_id: str) -> Command:
    try:
        command = Command.model_validate_json(body)
    except ValidationError as errors:
        first = errors.errors()[0]
        raise MalformedError(f"{' '.join(map(str, first['loc'])) or 'The body'}: {first['msg']}.") from None
    if (command.trigger is None) == (command.cancel is None):
        raise MalformedError('Give one of "trigger" and "cancel".')
    if cdn_id in command.cdn_path:
        raise MalformedError(f"cdn-path has this network's own ID, {cdn_id}, so the command is going round in a loop.")
    if (spec := command.trigger) is None:
        return command
    if not (spec.urls or spec.patterns or spec.collections or spec.metadata_urls or spec.metadata_patterns):
        raise MalformedError('The trigger names nothing. Give "content.urls" or "content.patterns".')
    if spec.type == "preposition" and (spec.patterns or spec.metadata_patterns):
        raise MalformedError('A preposition takes no patterns. List the files in "content.urls".')
    return command
