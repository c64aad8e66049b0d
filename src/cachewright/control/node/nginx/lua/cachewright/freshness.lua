-- Whether a response may be shared, and until when: RFC 9111, and the scenario's TTLs. Times are whole seconds.
-- `headers` has lowercase names; a header that came in several lines is a list.

local freshness = {}

local FOREVER = 2 ^ 31
local HEURISTIC_SHARE, LONGEST_HEURISTIC = 0.1, 86400
local WITH_ONLY_AN_ETAG, FOR_AN_ERROR, FOR_A_PLAYLIST = 600, 10, 1

local function set_of(members)
    local set = {}
    for _, member in ipairs(members) do set[member] = true end
    return set
end

local HEURISTIC_STATUSES = set_of { 200, 203, 204, 206, 300, 301, 308, 404, 405, 410, 414, 501 }
-- Their fetches never carry these headers, or have them in the cache key.
local SETTLED_VARIES = set_of { "accept-encoding", "authorization", "cookie", "origin" }

local function joined(value)
    return type(value) == "table" and table.concat(value, ", ") or value
end

-- name → its value, or true. Of a repeated directive, the first counts.
local function directives(header)
    local found = {}
    local without_quoted_text = (joined(header) or ""):gsub('"(%d+)"', "%1"):gsub("\\.", ""):gsub('"[^"]*"', "?")
    for directive in without_quoted_text:lower():gmatch("[^,]+") do
        local name, value = directive:match("^%s*([^=%s;]*)(.-)%s*$")
        found[name] = found[name] or value:match("^=(.*)") or true
    end
    return found
end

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
    if directives(headers.vary)["*"] then return "vary" end
    if control["must-understand"] and not HEURISTIC_STATUSES[status] then return "no-store" end
end

-- What the origin allows, or nil if it is silent. A value that can't be read allows nothing.
local function stated_lifetime(headers, control, date)
    local lifetime
    local max_age = control["s-maxage"] or control["max-age"]
    if max_age then
        lifetime = seconds(max_age) or 0
    elseif headers.expires then
        lifetime = (moment(headers.expires) or date) - date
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

-- A file can change twice in the second of its Last-Modified, so that time tells versions apart only once it is past.
function freshness.has_validator(headers)
    local modified = moment(headers["last-modified"])
    return headers.etag ~= nil or modified ~= nil and modified ~= (moment(headers.date) or ngx.time())
end

-- Returns the time from which its age counts and the time at which it is stale; or nil and why it can't be shared.
-- `policy` has the `rule_ttl` and `default_ttl`, whether the path `is_playlist`, when the fetch `began`, and, if a
-- cache of ours answered, the seconds that it had `left`.
function freshness.judge(status, headers, policy)
    local control = directives(headers["cache-control"])
    local now = ngx.time()
    local reason = refusal(status, headers, control)
    if reason then return nil, reason end

    local date = moment(headers.date) or now
    local is_file = status == 200 or status == 206
    local age = headers.age and (seconds(headers.age) or FOREVER) or 0
    local stated = stated_lifetime(headers, control, date)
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
        expires = born + stated
    elseif is_playlist(headers, policy) then
        expires = is_file and has_validator and after(FOR_A_PLAYLIST) or born
    elseif is_file and policy.default_ttl then
        expires = after(policy.default_ttl)
    elseif has_validator and HEURISTIC_STATUSES[status] then
        expires = born + heuristic_lifetime(status, headers, date)
    end
    if not expires or expires <= now and not (is_file and has_validator) then return nil, "no-validator" end
    return born, math.max(expires, 2)
end

-- Whether a copy that went stale at `expires` may stand in while the origin fails.
function freshness.may_be_stale(headers, expires)
    local control = directives(headers["cache-control"])
    if control["no-cache"] or control["must-revalidate"] or control["proxy-revalidate"] then return false end
    if control["stale-if-error"] then return ngx.time() <= expires + (seconds(control["stale-if-error"]) or 0) end
    return not control["s-maxage"]
end

-- The part of Vary that makes nginx keep several copies, or nil.
function freshness.vary_for_storage(vary)
    local names = {}
    for name in (joined(vary) or ""):lower():gmatch("[^,%s]+") do
        if not SETTLED_VARIES[name] then names[#names + 1] = name end
    end
    return names[1] and table.concat(names, ", ")
end

freshness.joined = joined
freshness.set_of = set_of

return freshness
