-- What a request's copy is called, and whether it may have one. This repeats model/naming.py.

local deployment = require "cachewright.deployment"
local log = require "cachewright.log"
local tables = require "cachewright.tables"

local naming = {}

local var = ngx.var
local rule = deployment.naming
local LONGEST_PAGE_ORIGIN = 300
local PLAYLIST = [[(?:\.(?:m3u8?|mpd|f4m)|\.isml?/manifest)$]]
-- What an origin may take for a step to another folder, or for the end of the path.
local MAY_LEAVE_ITS_FOLDER = [[/\.(?:[./;]|$)|//|%(?:00|2[35ef]|3f|5c)|\\]]
local SHORTEST_TOKEN = 6
local OF_PLAIN_WORDS = tables.set_of { "cache-control", "cdn-cache-control", "content-type", "server", "vary" }

local function matches(text, pattern, options)
    local at, _, why_not = ngx.re.find(text, pattern, options or "jo")
    if why_not then log.failure("a pattern can't be applied", why_not) end
    return at ~= nil
end

-- Returns the path less every match of `strip`, and whether the origin could take the two for different files.
local function stripped(path)
    if not rule.strip then return path, false end
    local rest, _, why_not = ngx.re.gsub(path, rule.strip, "", "jo")
    if not rest then log.failure("strip can't be applied", why_not) end
    -- With no slash at its start, the rest would run into the host's name.
    return rest or path, not rest or rest:find("^[^/]") or matches(path, MAY_LEAVE_ITS_FOLDER, "ijo")
end

-- Returns a parameter's name as the most lenient origin reads it: decoded, in any case, and with PHP's underscores.
local function loosely(name)
    return (ngx.unescape_uri(name):lower():match("^%s*([^%[%z]*)"):gsub("[ .]", "_"))
end

local loosely_kept = {}
for name in pairs(type(rule.query) == "table" and rule.query or {}) do loosely_kept[loosely(name)] = true end

-- Whether an origin could find a kept parameter in one that is dropped. Some split a query at semicolons too.
local function may_hide_a_kept_one(parameter)
    for name in parameter:gmatch("([^;=]*)[^;]*") do
        if loosely_kept[loosely(name)] then return true end
    end
    return false
end

local function without_signature(query, signature)
    -- A signature is a table that maps its parameters to "". gsub leaves what that lacks.
    local rest = ("&" .. query):gsub("&([^&=]*)[^&]*", signature):sub(2)
    local is_semicolon_dropped = select(2, query:gsub(";", "")) > select(2, rest:gsub(";", ""))
    return rest, is_semicolon_dropped
end

-- Returns what is kept of a query, and whether that could belie it: sorting loses the order of a repeated parameter.
local function kept_query(query, signature)
    if rule.query == "drop" then return "", false end
    if rule.query == "keep" and signature then return without_signature(query, signature) end
    if rule.query == "keep" then return query, false end
    local kept = {}
    local seen = {}
    local is_ambiguous = false
    for parameter, name in query:gmatch("(([^&=]*)[^&]*)") do
        if rule.query[name] then
            kept[#kept + 1] = parameter
            is_ambiguous = is_ambiguous or seen[name]
            seen[name] = true
        elseif parameter ~= "" then
            is_ambiguous = is_ambiguous or may_hide_a_kept_one(parameter)
        end
    end
    table.sort(kept)
    return table.concat(kept, "&"), is_ambiguous
end

local function unless_empty(header)
    return header ~= "" and header or nil
end

-- Names the request's copy, for Lua and for nginx.
function naming.of_request(host)
    local sent = var.request_uri
    local query_at = sent:find("?", 1, true)
    local sent_path = query_at and sent:sub(1, query_at - 1) or sent
    local path, is_path_ambiguous = stripped(sent_path)
    local query = ""
    local is_query_ambiguous = false
    if query_at then query, is_query_ambiguous = kept_query(sent:sub(query_at + 1), host.signature) end
    local target = query == "" and path or path .. "?" .. query
    -- An origin may answer each page's Origin differently, and needn't say so to a request without one. So each has its
    -- own copies, unless the host's CORS policy answers for the origin.
    local page_origin = not host.cors and unless_empty(var.http_origin) or nil
    local is_origin_odd = page_origin and (#page_origin > LONGEST_PAGE_ORIGIN or page_origin:find("[^!-~]"))
    local variant = page_origin and " origin=" .. page_origin or ""
    var.cw_target = target
    if page_origin then
        var.cw_page_origin = page_origin
        var.cw_variant = variant
    end
    return {
        sent_path = sent_path,
        path = path,
        url = host.name .. target,
        page_origin = page_origin,
        variant = variant,  -- Its key is the URL and this.
        is_ambiguous = is_path_ambiguous or is_query_ambiguous or is_origin_odd or sent:find("#", 1, true),
    }
end

-- Returns why the response to this request may be for its client alone, or nil.
function naming.why_personal(host, name)
    if unless_empty(var.http_authorization) then return "authorization" end
    if not host.ignores_cookies and unless_empty(var.http_cookie) then return "cookie" end
    if name.is_ambiguous then return "ambiguous" end
end

-- Returns why this request goes straight to the origin, or nil if it may share a copy.
function naming.why_not_shared(host, name)
    local method = ngx.req.get_method()
    if method ~= "GET" and method ~= "HEAD" then return "method" end
    return naming.why_personal(host, name)
end

local function dropped_values(name)
    local values = {}
    for value in var.request_uri:gmatch("([^/?&;=]+)=*%f[/?&;%z]") do
        if #value >= SHORTEST_TOKEN and not name.url:find(value, 1, true) then values[#values + 1] = value end
    end
    return values
end

local function repeats_any(headers, values)
    for name, header in pairs(headers) do
        local text = OF_PLAIN_WORDS[name] and "" or tables.joined(header)
        for _, value in ipairs(values) do
            if text:find(value, 1, true) or ngx.unescape_uri(text):find(value, 1, true) then return true end
        end
    end
    return false
end

-- Whether a response may rest on, or repeat, a part of the URL that its copy's name leaves out, such as a token.
function naming.is_for_one_url(host, name, status, headers)
    if rule.query == "keep" and not rule.strip and not host.signature then return false end
    local is_file = status == 200 or status == 206
    -- A redirect or a refusal that was made for a URL with no token isn't the answer to one that has it, either.
    if not is_file and status ~= 404 and status ~= 410 then return true end
    local is_any_dropped = #host.name + #var.request_uri > #name.url
    return is_any_dropped and (not is_file or repeats_any(headers, dropped_values(name)))
end

local function escaped(character)
    return ("%%%02X"):format(character:byte())
end

local function plainly_escaped(text, to_escape)
    return (text:gsub("%%(%x%x)", function(code) return string.char(tonumber(code, 16)) end):gsub(to_escape, escaped))
end

-- Returns a name with no needless escape, slash or dot, as purges have it.
function naming.plain_spelling(url)
    local host, path, mark, query = url:match("^([^/]*)([^?]*)(%??)(.*)")
    local folders, last = plainly_escaped(path, "[^%w/!$&'()*+,;=:@.~_-]"):match("^(.*/)(.*)")
    if last == "." or last == ".." then folders, last = folders .. last, "" end
    local kept = {}
    for folder in (folders or ""):gmatch("[^/]+") do
        if folder == ".." then
            table.remove(kept)
        elseif folder ~= "." then
            kept[#kept + 1] = folder .. "/"
        end
    end
    path = "/" .. table.concat(kept) .. (last or "")
    return host .. path .. mark .. plainly_escaped(query, "[^%w/!$&'()*+,;=:@.~_?-]")
end

-- Returns the title of a name: its host and the groups of `key`, or else the name itself.
function naming.title_of(url)
    local host, path = url:match("^([^/]*)([^?]*)")
    local groups = rule.key and ngx.re.match(path, rule.key.pattern, "jo")
    if not groups then return url end
    local parts = { host }
    for number = 1, rule.key.groups do parts[number + 1] = groups[number] or "" end
    return table.concat(parts, "/")
end

-- Returns the first of the scenario's rules that matches a path, or nil.
function naming.rule_for(path)
    for _, each in ipairs(rule.rules) do
        if matches(path, each.pattern) then return each end
    end
end

function naming.is_playlist(path)
    return matches(path, PLAYLIST, "ijo")
end

return naming
