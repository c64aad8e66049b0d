-- Responses with Vary. A URL's first variant keeps the URL's key, since nothing was known of it when it was looked up.
-- Each other has ` vary=DIGEST` after that, so that locks, slices and managers take it for a file like any other.
--
-- Which headers count is noted in memory, and learned again from the first variant. Every variant is stored as varying
-- with the request header GUARD, which is set to the digest, so that a lost note makes a miss and never a wrong hit.

local forwarding = require "cachewright.forwarding"
local tables = require "cachewright.tables"

local variants = {}

local joined = tables.joined
local varying = ngx.shared.cachewright_varying
local GUARD = "X-Cachewright-Variant"
-- The fetch of a copy never has a client's own value for these, or has it in the key.
local SETTLED = tables.set_of {
    "authorization", "connection", "cookie", "host", "if-match", "if-modified-since", "if-none-match", "if-range",
    "if-unmodified-since", "origin", "range",
}

-- Returns the names in a Vary that tell copies apart, in order and with commas between; or nil.
function variants.names_in(vary)
    if not vary then return nil end
    local names = {}
    local seen = {}
    for name in joined(vary):lower():gmatch("[^,%s]+") do
        if not (SETTLED[name] or forwarding.is_dropped(name) or seen[name]) then names[#names + 1] = name end
        seen[name] = true
    end
    table.sort(names)
    return names[1] and table.concat(names, ",")
end

-- Leaves out what makes no difference (RFC 9111 §4.1). Some origins prefer the earlier of two languages of one weight,
-- so their order counts wherever the origin says which it has chosen.
local function normalised(name, value, names_its_language)
    if name ~= "accept-language" then return value:find('"') and value or (value:gsub("%s*,%s*", ",")) end
    local languages = {}
    for language in value:lower():gsub("%s", ""):gmatch("[^,]+") do languages[#languages + 1] = language end
    if not names_its_language then table.sort(languages) end
    return table.concat(languages, ",")
end

local function digest_of(request, names, language)
    local lines = {}
    local of_the_connection = "," .. (ngx.var.http_connection or ""):lower():gsub("%s", "") .. ","
    for name in names:gmatch("[^,]+") do
        local value = not of_the_connection:find("," .. name .. ",", 1, true) and joined(rawget(request, name))
        lines[#lines + 1] = value and name .. ":" .. normalised(name, value, language ~= "") or name
    end
    return ngx.md5(table.concat(lines, "\n"))
end

-- Returns the one language that a request likes best, or nil.
local function favourite_language(request)
    local favourite = nil
    local highest = 0
    for member in (joined(request["accept-language"]) or ""):lower():gmatch("[^,]+") do
        local weight = tonumber(member:match(";%s*q=([%d.]+)") or 1) or 0
        if weight >= highest then favourite = weight > highest and member:match("[^%s;]+") or nil end
        highest = math.max(highest, weight)
    end
    return favourite
end

local function language_of(headers)
    return (joined(headers["content-language"]) or ""):lower()
end

local function note(key, names, digest, language)
    varying:set(key, names .. " " .. digest .. " " .. language)
end

-- Returns the names, and the digest and the language of the first variant.
local function recall(key)
    local noted = varying:get(key)
    if noted then return noted:match("^(%S+) (%S+) (.*)") end
end

-- Returns this request's digest and the ending of its key; or nil if the URL isn't known to vary.
function variants.of_request(key)
    local names, first, language = recall(key)
    if not names then return nil end
    local request = ngx.req.get_headers(0)
    local is_in_its_language = names == "accept-language" and favourite_language(request) == language
    local digest = is_in_its_language and first or digest_of(request, names, language)
    return digest, digest == first and "" or " vary=" .. digest
end

function variants.set_guard(digest)
    ngx.req.set_header(GUARD, digest)
end

-- Notes what the first variant says of its URL. Returns whether it is the one for this request.
function variants.learn_from(copy, key)
    local digest = copy.headers["x-cw-variant"]
    local names = copy.headers["x-cw-varies-with"]
    note(key, names, digest, language_of(copy.headers))
    return variants.of_request(key) == digest
end

-- Marks a response that varies with `names`, for storing under `key` and `ending`. Returns whether it belongs there.
function variants.mark(headers, names, key, ending)
    local known, first, language = recall(key)
    if known and known ~= names then names = variants.names_in(known .. "," .. names) end
    if ending == "" then language = language_of(headers) end
    local digest = digest_of(ngx.req.get_headers(0), names, language or "")
    if ending == "" or names ~= known then first = digest end
    note(key, names, first, language or "")
    ngx.header["Vary"] = GUARD
    ngx.header["X-Cw-Variant"] = digest
    ngx.header["X-Cw-Varies-With"] = names
    return ending == "" or ending == " vary=" .. digest
end

return variants
