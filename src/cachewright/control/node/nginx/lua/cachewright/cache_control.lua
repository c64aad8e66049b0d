-- Reading the origin's directives: Cache-Control, and CDN-Cache-Control (RFC 9213), which takes its place.
-- `headers` has lowercase names; a header that came in several lines is a list.

local joined = require("cachewright.tables").joined

local cache_control = {}

local KEY = "[a-z*][a-z0-9_.*-]*"
-- What may follow a key in a structured field (RFC 8941), once strings and lists are emptied.
local VALUES = {
    "^$", "^=%-?%d+$", "^=%-?%d+%.%d%d?%d?$", "^=%?[01]$", '^=""$', "^=%(%)$", "^=:[%w+/=]*:$",
    "^=[%a*][%w!#$%%&'*+.^_`|~:/-]*$",
}

-- Returns each directive's value, or true, by its name. Of a repeated directive, the first counts.
function cache_control.directives(header)
    local found = {}
    if not header then return found end
    local without_quoted_text = joined(header):gsub('"(%d+)"', "%1"):gsub("\\.", ""):gsub('"[^"]*"', "?")
    for directive in without_quoted_text:lower():gmatch("[^,]+") do
        local name, value = directive:match("^%s*([^=%s;]*)(.-)%s*$")
        found[name] = found[name] or value:match("^=(.*)") or true
    end
    return found
end

local function is_item(text)
    local value = text:match("^" .. KEY .. "(.*)")
    for _, pattern in ipairs(value and VALUES or {}) do
        if value:find(pattern) then return true end
    end
    return false
end

-- Returns the same of a structured dictionary, in which the last counts; or nil if it is empty or invalid.
local function dictionary(header)
    local found = {}
    local emptied = joined(header):gsub('\\["\\]', ""):gsub('"[^"]*"', '""'):gsub("%b()", "()")
    for member in (emptied .. ","):gmatch("%s*(.-)%s*,") do
        for item in (member .. ";"):gmatch("(.-); *") do
            if not is_item(item) then return nil end
        end
        local name, value = member:match("^([^=;]*)=?([^;]*)")
        found[name] = value ~= "?0" and (value == "" or value == "?1" or value) or nil
    end
    return found
end

-- Returns the directives that are meant for this cache, and the Expires if that counts.
function cache_control.of(headers)
    local general = cache_control.directives(headers["cache-control"])
    local targeted = headers["cdn-cache-control"] and dictionary(headers["cdn-cache-control"])
    if not targeted then return general, headers.expires end
    -- One that gives no lifetime is too weak a reason to share what is private.
    if not (targeted["max-age"] or targeted["s-maxage"] or targeted["no-cache"]) then
        targeted.private = targeted.private or general.private
        targeted["no-store"] = targeted["no-store"] or general["no-store"]
    end
    return targeted
end

return cache_control
