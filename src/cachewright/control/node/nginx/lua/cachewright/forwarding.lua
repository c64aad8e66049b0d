-- The headers that say how a request came here. nginx itself drops those of headers.py.

local deployment = require "cachewright.deployment"
local tables = require "cachewright.tables"

local forwarding = {}

local var = ngx.var
local joined = tables.joined
-- The location that missed has set these, and they aren't the client's to take away.
local OURS = tables.set_of {
    "host", "origin", "range", "if-none-match", "if-modified-since", "x-forwarded-for", "content-length",
    "transfer-encoding",
}
local OF_PROXIES = tables.set_of { "x-forwarded", "x-original-" }  -- How their names begin.
local VERSIONS = { ["HTTP/1.0"] = "1.0", ["HTTP/2.0"] = "2", ["HTTP/3.0"] = "3" }

local function appended(header, member)
    return header and joined(header) .. ", " .. member or member
end

local function is_of_proxies(name)
    return OF_PROXIES[name:sub(1, #"x-forwarded")]
end

local function drop(request, name)
    if rawget(request, name) and not OURS[name] and not name:find("^x%-cachewright%-") then
        ngx.req.clear_header(name)
    end
end

-- Whether a viewer's header of this name never reaches the origin on a copy's fetch.
function forwarding.is_dropped(name)
    return deployment.dropped_headers[name] or is_of_proxies(name)
end

-- Whether this network has already sent the request to an origin (RFC 8586).
function forwarding.is_looping(request)
    return (joined(request["cdn-loop"]) or ""):find(deployment.cdn_id, 1, true) ~= nil
end

-- Adds this cache to Via and its network to CDN-Loop, and drops what was meant for the client's connection alone.
function forwarding.prepare(request)
    local protocol = VERSIONS[request["x-cachewright-protocol"]] or "1.1"
    var.cw_via = appended(request.via, protocol .. " " .. deployment.server)
    var.cw_cdn_loop = appended(request["cdn-loop"], deployment.cdn_id)
    local connection = request["x-cachewright-connection"]
    if connection then
        for name in connection:lower():gmatch("[^,%s]+") do drop(request, name) end
    end
    for name in pairs(request) do
        if is_of_proxies(name) then drop(request, name) end
    end
end

return forwarding
