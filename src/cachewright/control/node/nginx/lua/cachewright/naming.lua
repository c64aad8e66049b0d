-- What a request's copy is called, and whether it may have one. This repeats model/naming.py.

local deployment = require "cachewright.deployment"
local log = require "cachewright.log"

local naming = {}

local var = ngx.var
local rule = deployment.naming
local LONGEST_PAGE_ORIGIN = 300
local PLAYLIST = [[(?:\.(?:m3u8?|mpd|f4m)|\.isml?/manifest)$]]
local MAY_LEAVE_ITS_FOLDER = [[/\.\.|%2e|%2f|%3f|%5c|\\]]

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
    return rest or path, not rest or matches(path, MAY_LEAVE_ITS_FOLDER, "ijo")
end

-- Returns what is kept of a query, and whether that could belie it: sorting loses the order of a repeated parameter.
local function kept_query(query, signature)
    if rule.query == "drop" then return "", false end
    if rule.query == "keep" then
        -- A signature is a table that maps its parameters to "". gsub leaves what that lacks.
        return signature and ("&" .. query):gsub("&([^&=]*)[^&]*", signature):sub(2) or query, false
    end
    local kept = {}
    local seen = {}
    local is_repeated = false
    for parameter, name in query:gmatch("(([^&=]*)[^&]*)") do
        if rule.query[name] then
            kept[#kept + 1] = parameter
            is_repeated = is_repeated or seen[name]
            seen[name] = true
        end
    end
    table.sort(kept)
    return table.concat(kept, "&"), is_repeated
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
        is_ambiguous = is_path_ambiguous or is_query_ambiguous or is_origin_odd,
    }
end

-- Returns why this request goes straight to the origin, or nil if it may share a copy.
function naming.why_not_shared(host, name)
    local method = ngx.req.get_method()
    if method ~= "GET" and method ~= "HEAD" then return "method" end
    if unless_empty(var.http_authorization) then return "authorization" end
    if not host.ignores_cookies and unless_empty(var.http_cookie) then return "cookie" end
    if name.is_ambiguous then return "ambiguous" end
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
