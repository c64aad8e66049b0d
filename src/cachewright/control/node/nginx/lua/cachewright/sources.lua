-- The sources that a miss can ask. Each function addresses one, and hands over to the location that moves its bytes.

local deployment = require "cachewright.deployment"
local log = require "cachewright.log"
local origins = require "cachewright.origins"

local sources = {}

local var = ngx.var

local function go(miss, source, upstream, location)
    miss.source = source
    miss.asked_at = ngx.now()
    var.cw_upstream = upstream
    return ngx.exec(location)
end

-- Asks a cache that fetches what it lacks. It can say at once if it has a file or one slice, but not a longer range.
local function ask_to_fetch(miss, source, upstream, role)
    local is_one_copy = not var.http_range or miss.slice_at
    var.cw_probe = is_one_copy and "quick" or "ping"
    var.cw_their_role = role
    return go(miss, source, upstream, "@parent")
end

function sources.owner(miss, server)
    miss.target = server
    return ask_to_fetch(miss, "owner", "server_" .. server, "site")
end

function sources.relay(miss, site)
    miss.target = site
    return ask_to_fetch(miss, "relay", "cache_" .. site, "parent")
end

function sources.pins(miss, upstream)
    var.cw_here = ""
    return go(miss, "pins", upstream, "@peer")
end

function sources.holder(miss, server)
    var.cw_here = "1"  -- Whichever server of its site the file belongs to.
    return go(miss, "holder", "server_" .. server, "@peer")
end

function sources.origin(miss)
    return ngx.exec(origins.begin(miss))
end

function sources.upward(miss)
    if not deployment.parents[1] then return sources.origin(miss) end
    return ask_to_fetch(miss, "parents", "parents", "parent")
end

function sources.is_origin(miss)
    return miss.source == "origin" or miss.source == "tunnel"
end

-- Logs why the cache that was asked didn't serve, unless it only lacks the file. Returns its status, if it answered.
function sources.note_failure(miss)
    local statuses = var.upstream_status or ""
    local status = var.upstream_http_date and tonumber(statuses:match("%d+$"))
    local is_lacking = status == (miss.source == "relay" and 421 or 404)
    if not is_lacking then
        log.failure(var.cw_upstream .. " was passed over", (status and "it answered " or "no answer, ") .. statuses)
    end
    return status
end

return sources
