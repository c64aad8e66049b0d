-- What is known of each miss that the fetch server is working on. ngx.ctx wouldn't outlast a change of location.

local invalidation = require "cachewright.invalidation"
local naming = require "cachewright.naming"
local plan = require "cachewright.plan"

local misses = {}

local var = ngx.var
local by_connection = {}

-- Reads what the location that missed has said. The states add its `lock`, `source`, `target`, `offer` and `ttl`.
function misses.begin(host)
    local name = naming.of_request(host)
    local lookup = var.http_x_cachewright_lookup
    local route = var.http_x_cachewright_route or ""
    local folder, key = (lookup and var.http_x_cachewright_copy or ""):match("^(%S+) (.+)")
    local miss = {
        host = host,
        name = name,
        folder = folder,  -- Of the copy that it is for, if it is for one.
        key = key or name.url .. name.variant,
        is_stale = lookup == "EXPIRED",
        is_fill = lookup == "BYPASS",
        is_purging = plan.is_purging(name),
        route = route,
        pinned_at = route:match("^peers_([a-z0-9-]+)"),  -- The nearest site with a pin.
        owner = var.http_x_cachewright_owner,
        relay_plan = var.http_x_cachewright_errand,
    }
    miss.is_own = miss.relay_plan == "own"  -- It is a viewer's of this site, and not passing through.
    local is_routed_to_origin = route ~= "" and not miss.pinned_at
    miss.is_direct = is_routed_to_origin or miss.is_purging or invalidation.was_changed(name.url)
    var.cw_authorization = route == "fill" and host.fill_token or var.http_authorization
    by_connection[var.connection] = miss
    return miss
end

function misses.current()
    return by_connection[var.connection]
end

function misses.forget()
    by_connection[var.connection] = nil
end

-- Notes what to tell the next cache, and the manager once the file is stored. With no verdict, that is nothing.
function misses.take_verdict(miss, verdict)
    var.cw_relay_plan = verdict and verdict.relay_plan or ""
    miss.offer = verdict and verdict.offer
end

return misses
