-- Reading byte ranges, and checking that a 206 is what it says.

local freshness = require "cachewright.freshness"

local ranges = {}

ranges.EVERYTHING = "bytes=0-"  -- Many players ask for every file so.

-- Returns the `first` and any `last` byte of a Range that has one range, counted from the file's start; or nil.
function ranges.asked(header)
    local first, last = (header or ""):match("^[Bb][Yy][Tt][Ee][Ss]= *(%d+) *%- *(%d*)$")
    return first and { first = tonumber(first), last = tonumber(last) }
end

-- Returns the `first` and `last` byte of a response, and the `length` of its file, as far as it tells them.
function ranges.sent(headers)
    local header = type(headers["content-range"]) == "string" and headers["content-range"] or ""
    local first, last = header:match("^bytes +(%d+) *%- *(%d+) */ *[%d*]+$")
    return { first = tonumber(first), last = tonumber(last), length = tonumber(header:match("/ *(%d+)$")) }
end

-- Returns why a 206 can't be trusted to hold the bytes from `first` on, or nil.
function ranges.why_wrong(headers, first)
    local sent = ranges.sent(headers)
    local count = tonumber(headers["content-length"])
    if not sent.first or sent.first ~= (first or sent.first) then return "wrong" end
    if sent.last < sent.first or sent.last >= (sent.length or math.huge) then return "wrong" end
    if count and count ~= sent.last - sent.first + 1 then return "wrong" end
    -- The end of a live file can only come in chunks (RFC 8673).
    if not count and sent.length then return "chunked" end
end

-- Returns why two parts of a file with these headers can't be known to be of one version, or nil.
function ranges.why_unversioned(headers)
    local etag = headers.etag
    if etag and (type(etag) ~= "string" or etag == "" or etag:find("^[Ww]/")) then return "weak-etag" end
    if not freshness.has_validator(headers) then return "no-validator" end
    -- A server that compresses as it goes needn't make the same bytes twice.
    if (headers["content-encoding"] or "identity") ~= "identity" then return "encoded" end
end

-- Returns a file's version as text: its length, its time if that counts, and its ETag.
function ranges.version(headers, length)
    return ("%.0f %s %s"):format(length or 0, freshness.settled_time(headers) or "-", tostring(headers.etag))
end

function ranges.length_in(version)
    return tonumber(version:match("^%d+"))
end

function ranges.is_same_version(one, other)
    local length, time, etag = one:match("^(%S+) (%S+) (.*)")
    local other_length, other_time, other_etag = other:match("^(%S+) (%S+) (.*)")
    return length == other_length and etag == other_etag and (time == other_time or time == "-" or other_time == "-")
end

function ranges.differ_only_in_etag(one, other)
    local length_and_time = one:match("^%d+ %d+ ")
    return length_and_time ~= nil and length_and_time == other:match("^%d+ %d+ ")
end

return ranges
