-- Whether a response may be shared, and until when: RFC 9111, and the scenario's TTLs. Times are whole seconds.
-- `headers` has lowercase names; a header that came in several lines is a list.

local cache_control = require "cachewright.cache_control"
local tables = require "cachewright.tables"

local freshness = {}

local directives = cache_control.directives
local joined = tables.joined
local set_of = tables.set_of
local FOREVER = 2 ^ 31
local HEURISTIC_SHARE, LONGEST_HEURISTIC = 0.1, 86400
local WITH_ONLY_AN_ETAG, FOR_AN_ERROR, FOR_A_PLAYLIST, FOR_A_MISSING_FILE = 600, 10, 1, 1
local HEURISTIC_STATUSES = set_of { 200, 203, 204, 206, 300, 301, 308, 404, 405, 410, 414, 501 }
-- These speak of the request's own headers or body, so one client could plant them for all.
local OF_THE_REQUEST = set_of { 226, 401, 406, 407, 408, 411, 412, 413, 415, 416, 417, 422, 428, 429, 431 }
local LONGEST_LIFETIME = { [400] = FOR_AN_ERROR, [403] = FOR_AN_ERROR }  -- These may.

-- nil unless it is all digits.
local function seconds(text)
    return type(text) == "string" and text:find("^%d+$") and math.min(tonumber(text), FOREVER) or nil
end

local function moment(header)
    return type(header) == "string" and ngx.parse_http_time(header) or nil
end

local function refusal(status, headers, control)
    if control.private then return "private" end
    if control["no-store"] or directives(headers["surrogate-control"])["no-store"] then return "no-store" end
    if headers["set-cookie"] then return "set-cookie" end
    local vary = directives(headers.vary)
    if vary["*"] or vary["x-forwarded-for"] then return "vary" end
    if OF_THE_REQUEST[status] then return "status" end
    if control["must-understand"] and not HEURISTIC_STATUSES[status] then return "no-store" end
end

-- What the origin allows, or nil if it is silent. A value that can't be read allows nothing.
local function stated_lifetime(headers, control, expires_header, date)
    local lifetime
    local max_age = control["s-maxage"] or control["max-age"]
    if max_age then
        lifetime = seconds(max_age) or 0
    elseif expires_header then
        lifetime = (moment(expires_header) or date) - date
    end
    -- This may be meant for a CDN that the tenant purges, so it never lengthens what others are allowed.
    local for_surrogates = seconds(directives(headers["surrogate-control"])["max-age"])
    return for_surrogates and math.min(for_surrogates, lifetime or FOREVER) or lifetime
end

local function heuristic_lifetime(status, headers, date)
    local modified = moment(headers["last-modified"])
    local lifetime = modified and math.floor((date - modified) * HEURISTIC_SHARE) or WITH_ONLY_AN_ETAG
    return math.min(lifetime, status >= 400 and FOR_AN_ERROR or LONGEST_HEURISTIC)
end

local function is_playlist(headers, policy)
    local content_type = (joined(headers["content-type"]) or ""):lower()
    local by_type = content_type:find("mpegurl") or content_type:find("dash%+xml") or content_type:find("sstr%+xml")
    return policy.is_playlist or by_type
end

-- Returns the Last-Modified if it tells versions apart. A file can change twice in that second, so it must be past.
function freshness.settled_time(headers)
    local modified = moment(headers["last-modified"])
    return modified and modified ~= (moment(headers.date) or ngx.time()) and modified or nil
end

function freshness.has_validator(headers)
    return headers.etag ~= nil or freshness.settled_time(headers) ~= nil
end

-- Returns the time from which its age counts and the time at which it is stale; or nil and why it can't be shared.
-- `policy` has the `rule_ttl` and `default_ttl`, whether the path `is_playlist`, when the fetch `began`, and, if a
-- cache of ours answered, the seconds that it had `left`.
function freshness.judge(status, headers, policy)
    local control, expires_header = cache_control.of(headers)
    local now = ngx.time()
    local reason = refusal(status, headers, control)
    if reason then return nil, reason end

    local date = moment(headers.date) or now
    local is_file = status == 200 or status == 206
    local is_missing = status == 404 or status == 410
    local age = headers.age and (seconds(headers.age) or FOREVER) or 0
    local stated = stated_lifetime(headers, control, expires_header, date)
    local has_validator = freshness.has_validator(headers)
    local born = now - age
    -- A TTL of our own runs from when the response entered the network, however old it was by then.
    local function after(ttl) return now + math.min(ttl, policy.left or ttl) end

    local expires
    if control["no-cache"] then
        expires = born
    elseif is_file and policy.rule_ttl then
        expires = after(policy.rule_ttl)
    elseif stated then
        born = policy.began - age
        expires = born + math.min(stated, LONGEST_LIFETIME[status] or stated)
    elseif is_missing and (not has_validator or is_playlist(headers, policy) or policy.rule_ttl == 0) then
        expires = after(math.min(policy.rule_ttl or FOREVER, FOR_A_MISSING_FILE))
    elseif is_playlist(headers, policy) then
        expires = is_file and has_validator and after(FOR_A_PLAYLIST) or born
    elseif is_file and policy.default_ttl then
        expires = after(policy.default_ttl)
    elseif has_validator and (HEURISTIC_STATUSES[status] or control.public) then
        expires = born + heuristic_lifetime(status, headers, date)
    end
    if not expires or expires <= now and not (is_file and has_validator) then return nil, "no-validator" end
    return born, math.max(expires, 2)
end

-- Whether a copy that went stale at `expires` may stand in while the origin fails.
function freshness.may_be_stale(headers, expires)
    local control = cache_control.of(headers)
    if control["no-cache"] or control["must-revalidate"] or control["proxy-revalidate"] then return false end
    if control["stale-if-error"] then return ngx.time() <= expires + (seconds(control["stale-if-error"]) or 0) end
    return not control["s-maxage"]
end

return freshness
