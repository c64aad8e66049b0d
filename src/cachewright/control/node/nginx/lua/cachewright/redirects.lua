-- An origin's redirects. The cache follows those to the hosts that the tenant names, and the viewer gets the rest.

local log = require "cachewright.log"
local set_of = require("cachewright.tables").set_of

local redirects = {}

local STATUSES = set_of { 301, 302, 303, 307, 308 }
local DEFAULT_PORTS = { http = "80", https = "443" }
local MOST = 5

-- Returns the scheme, the authority and the target that a Location names, from the request that it answers.
local function resolve(location, origin, asked)
    local scheme, rest = location:match("^(%a*):?(//[^#]*)")
    if scheme then
        local authority, target = rest:match("^//([^/?]*)/?(.*)")
        return scheme == "" and origin.scheme or scheme:lower(), authority:lower(), "/" .. target
    end
    if location:find("^%a[%w+.-]*:") then return nil end
    local base = location:find("^/") and "" or asked:match(location:find("^%?") and "^[^?]*" or "^[^?]*/")
    local path, query = (base .. location):match("^([^?#]*)([^#]*)")
    repeat
        local shorter = path:gsub("/%./", "/", 1):gsub("/[^/]*/%.%./", "/", 1)
        local is_done = shorter == path
        path = shorter
    until is_done
    return origin.scheme, origin.authority, path .. query
end

-- Returns a server that the tenant names, in the form of an origin; or nil.
local function named_server(host, scheme, authority)
    local name = authority:gsub(":%d+$", "")
    local port = authority:match(":(%d+)$") or DEFAULT_PORTS[scheme]
    local addresses = DEFAULT_PORTS[scheme] and (host.redirects[name .. ":" .. port] or host.redirects[name])
    if not addresses then return nil end
    if not addresses[1] then return log.failure("a redirect can't be followed", name .. " doesn't resolve") end
    local upstream = scheme .. "://" .. addresses[math.random(#addresses)] .. ":" .. port
    return { scheme = scheme, authority = authority, host = authority, tls_name = name, upstream = upstream }
end

-- The origin's own path and name mean nothing to a viewer.
local function relocate(miss, authority, target)
    local origin = miss.origin
    local is_own = not miss.redirect and (authority == origin.authority or authority == origin.host)
    local has_other_urls = origin.path ~= "" or origin.host ~= miss.host.name
    if is_own and has_other_urls and target:sub(1, #origin.path + 1) == origin.path .. "/" then
        ngx.header["Location"] = "/" .. target:sub(#origin.path + 1):match("^[/\\]*(.*)")
    end
end

-- Returns whether the response is a redirect to follow, and then the miss has it as its `redirect`.
function redirects.take(miss)
    local location = STATUSES[ngx.status] and ngx.var.upstream_http_location
    if not location then return false end
    location = location:gsub("[^!-~]", ngx.escape_uri)
    local scheme, authority, target = resolve(location, miss.origin, miss.origin_target)
    if not scheme then return false end
    local is_downgrade = miss.origin.scheme == "https" and scheme ~= "https"
    local may_follow = miss.host.redirects and not miss.has_body and not is_downgrade
    local server = may_follow and named_server(miss.host, scheme, authority)
    if not server then return relocate(miss, authority, target) end
    miss.redirects = (miss.redirects or 0) + 1
    if miss.redirects > MOST then
        log.failure("the origin of " .. miss.host.name .. " failed", "over " .. MOST .. " redirects")
        ngx.status = ngx.HTTP_BAD_GATEWAY
        ngx.header["Location"] = nil
        return false
    end
    if not location:find("^%a*:?//") then  -- It is relative, so it is for the same site of that server.
        server.host = miss.origin.host
        server.tls_name = miss.origin.tls_name
    end
    server.target = target
    miss.redirect = server
    return true
end

return redirects
