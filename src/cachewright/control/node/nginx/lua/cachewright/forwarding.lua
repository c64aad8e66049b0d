-- The headers that say how a request came here. receiving.conf drops those that only a proxy may send.

local deployment = require "cachewright.deployment"
local tables = require "cachewright.tables"

local forwarding = {}

local var = ngx.var
local joined = tables.joined
-- The location that missed has set these, and they aren't the client's to take away.
local OURS = tables.set_of {
    "host", "origin", "range", "if-none-match", "if-modified-since", "x-forwarded-for", "content-length",
    "transfer-encoding", "via", "cdn-loop",
}

local function appended(header, member)
    return header and joined(header) .. ", " .. member or member
end

local function drop(request, name)
    if rawget(request, name) and not OURS[name] and not name:find("^x%-cachewright%-") then
        ngx.req.clear_header(name)
    end
end

-- Whether this network has already sent the request to an origin (RFC 8586).
function forwarding.is_looping(request)
    return (joined(request["cdn-loop"]) or ""):find(deployment.cdn_id, 1, true) ~= nil
end

-- Adds this cache to Via and its network to CDN-Loop, and drops what was meant for the client's connection alone.
function forwarding.prepare(request)
    local protocol = (request["x-cachewright-protocol"] or "HTTP/1.1"):gsub("^HTTP/", ""):gsub("^([23])%.0", "%1")
    var.cw_via = appended(request.via, protocol .. " " .. deployment.server)
    var.cw_cdn_loop = appended(request["cdn-loop"], deployment.cdn_id)
    for name in (request["x-cachewright-connection"] or ""):lower():gmatch("[^,%s]+") do drop(request, name) end
    for name in pairs(request) do
        if name:find("^x%-forwarded%-") or name:find("^x%-original%-") then drop(request, name) end
    end
end

return forwarding
