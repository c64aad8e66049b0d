-- Tokens as Akamai's: [ip=…~][st=…~]exp=…~[acl=…~][id=…~][data=…~]hmac=HEX, in the query, a cookie or a header.

local crypto = require "cachewright.crypto"
local lrucache = require "resty.lrucache"
local naming = require "cachewright.naming"
local set_of = require("cachewright.tables").set_of
local signatures = require "cachewright.signatures"

local var = ngx.var
local FORBIDDEN = 403
local NAMES = { "hdnts", "__token__" }
local FIELDS = set_of { "ip", "st", "exp", "acl", "id", "data" }
local LONGEST_TOKEN = 2000

-- A viewer sends one token with all of a title's files. So each worker keeps the fields of those that have passed.
local verified = lrucache.new(10000)

local function is_signed(host, text, hex)
    for _, key in ipairs(host.secrets) do
        if crypto.are_equal(crypto.hex(crypto.hmac(key, text)), hex) then return true end
    end
    return false
end

local function lowercase_escape(character)
    return ("%%%02x"):format(character:byte())
end

-- With Akamai's "escape early", the path is escaped before it is signed, slashes too.
local function is_signed_for(host, signed, path, hex)
    return is_signed(host, signed .. "~url=" .. path, hex)
        or is_signed(host, signed .. "~url=" .. path:gsub("[^%w._~-]", lowercase_escape), hex)
end

-- Returns a token's fields, if it has only known ones and one of the host's secrets has signed them.
local function fields_of(host, token, path)
    local hmac_at, hex_at = token:find("~hmac=", 1, true)
    if not hmac_at then return nil end
    local signed = token:sub(1, hmac_at - 1)
    local fields = {}
    local name = nil
    for part in (signed .. "~"):gmatch("([^~]*)~") do
        local next_name, value = part:match("^(%w+)=(.*)")
        if next_name and (fields[next_name] or not FIELDS[next_name]) or not (next_name or name) then return nil end
        name = next_name or name
        fields[name] = value or fields[name] .. "~" .. part  -- A path may have a ~ too.
    end
    fields.path = path
    local hex = token:sub(hex_at + 1):lower()
    if fields.acl then return is_signed(host, signed, hex) and fields or nil end
    return is_signed_for(host, signed, path, hex) and fields or nil
end

local function quoted(text)
    return (text:gsub("%W", function(character) return character == "?" and "." or "\\" .. character end))
end

-- Each part between two stars is taken where it first occurs, so no pattern takes longer than its parts together.
local function regex_of(pattern)
    local first, rest = pattern:match("^([^*]*)(.*)")
    local middle, last = rest:match("^(.*)%*(.*)")
    if not middle then return "^" .. quoted(first) .. "\\z" end
    local parts = middle:gsub("%*([^*]*)", function(part) return "(?>.*?" .. quoted(part) .. ")" end)
    return "^" .. quoted(first) .. parts .. ".*" .. quoted(last) .. "\\z"
end

local function covers(pattern, path)
    local star = pattern:find("*", 1, true)
    if star == #pattern and not pattern:find("?", 1, true) then return path:sub(1, star - 1) == pattern:sub(1, -2) end
    -- What follows a semicolon is no part of the file's name to some origins, so it mustn't supply a pattern's end.
    return not path:find(";", 1, true) and ngx.re.find(path, regex_of(pattern), "jo") ~= nil
end

local function is_in_acl(fields, path)
    if not fields.patterns then
        fields.patterns = {}
        for pattern in fields.acl:gmatch("[^!]+") do table.insert(fields.patterns, pattern) end
    end
    for _, pattern in ipairs(signatures.is_plain_path(path) and fields.patterns or {}) do
        if covers(pattern, path) then return true end
    end
    return false
end

local function seconds(text)
    return text:find("^%d+$") and tonumber(text)
end

local function is_in_force(fields)
    local now = ngx.time()
    fields.ends = fields.ends or fields.exp and seconds(fields.exp) or 0
    fields.starts = fields.starts or not fields.st and 0 or seconds(fields.st) or math.huge
    local is_its_viewer = not fields.ip or ngx.unescape_uri(fields.ip):lower() == var.remote_addr
    return fields.starts <= now and now < fields.ends and is_its_viewer
end

-- Returns a token's fields if it allows a path, or else nil.
local function allowing(host, token, path)
    if not token or #token > LONGEST_TOKEN then return nil end
    local key = host.name .. " " .. token
    local fields = verified:get(key)
    if fields and not fields.acl and fields.path ~= path then return nil end
    if not fields then
        -- A URL's builder may have escaped the whole token.
        fields = fields_of(host, token, path) or fields_of(host, ngx.unescape_uri(token), path)
        if fields then verified:set(key, fields) end
    end
    if not (fields and is_in_force(fields)) then return nil end
    return (not fields.acl or is_in_acl(fields, path)) and fields or nil
end

-- Returns the deepest folder that has all that these patterns cover.
local function common_folder(patterns)
    local folder = patterns[1]:match("^/[^*?;]*/") or "/"
    for _, pattern in ipairs(patterns) do
        while folder ~= "/" and pattern:sub(1, #folder) ~= folder do folder = folder:match("^(.*/).") end
    end
    return folder
end

-- A playlist's segments are asked for without its query, so its token goes to them in a cookie.
local function pass_on(name, token, fields)
    if not token:find('[;"]') then signatures.set_cookie(name, token, common_folder(fields.patterns)) end
end

local function is_allowed_by_a_header(host, name, path)
    for _, token in ipairs(signatures.in_cookies(name)) do
        if allowing(host, token, path) then return true end
    end
    return allowing(host, var["http_" .. name], path) ~= nil  -- nginx drops the header with underscores.
end

return function(host, copy_name)
    local path = copy_name.sent_path
    for _, name in ipairs(NAMES) do
        local token = signatures.in_query(name)
        local fields = allowing(host, token, path)
        if fields and fields.acl and naming.is_playlist(path) then pass_on(name, token, fields) end
        if fields or is_allowed_by_a_header(host, name, path) then return nil end
    end
    return FORBIDDEN
end
