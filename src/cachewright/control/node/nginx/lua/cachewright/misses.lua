-- What is known of each miss that the fetch server is working on. ngx.ctx wouldn't outlast a change of location.

local deployment = require "cachewright.deployment"
local invalidation = require "cachewright.invalidation"
local naming = require "cachewright.naming"
local purges = require "cachewright.purges"
local ranges = require "cachewright.ranges"
local slices = require "cachewright.slices"

local misses = {}

local var = ngx.var
local by_connection = {}

-- Reads what the location that missed has said. The states add its `lock`, `source`, `target` and `offer`, origins.lua
-- its tries, and fetch.lua and keeping.lua what comes of its response.
function misses.begin(host, request)
    local name = naming.of_request(host)
    local lookup = request["x-cachewright-lookup"]
    local route = request["x-cachewright-route"] or ""
    local zone, key = (lookup and request["x-cachewright-copy"] or ""):match("^(%S+) (.+)")
    key = key or name.url .. name.variant
    local location = request["x-cachewright-location"]
    local file_key = location == "part" and key:match("^(.*) range=") or key
    local slice_at = nil
    if location == "sliced" then file_key, slice_at = slices.split(key) end
    local miss = {
        host = host,
        name = name,
        location = location,
        zone = deployment.zones[zone] and zone,  -- Of the copy that it is for, if it is for one.
        is_pin = deployment.zones[zone] and deployment.zones[zone].is_of_pins,
        began = ngx.now(),
        key = key,
        file_key = file_key,  -- Of the whole file.
        slice_at = slice_at,
        first_version = request["x-cachewright-version"],  -- Of the response, if that began with another slice.
        is_head = ngx.req.get_method() == "HEAD",
        has_body = var.cw_is_repeatable == "",
        is_stale = lookup == "EXPIRED" and deployment.zones[zone] ~= nil,
        is_fill = lookup == "BYPASS" and location ~= "post",
        is_purging = purges.phase(name.url) == "pass",
        route = route,
        pinned_at = route:match("^peers_([a-z0-9-]+)"),  -- The nearest site with a pin.
        owner = request["x-cachewright-owner"],
        relay_plan = request["x-cachewright-errand"],
    }
    miss.is_own = miss.relay_plan == "own"  -- It is a viewer's of this site, and not passing through.
    miss.is_hot = miss.owner ~= nil or location == "part" or host.part == "hot"
    miss.is_direct = route ~= "" and not miss.pinned_at or miss.has_body
    local change = invalidation.last_change(name.url)
    local viewers_range = request["x-cachewright-range"] or slice_at and miss.is_own and ranges.EVERYTHING
    miss.is_download = slice_at and viewers_range and viewers_range:sub(-1) == "-"
    -- The first slice has had the check for growth.
    if miss.first_version then viewers_range = miss.is_download and ranges.EVERYTHING end
    if change then var.cw_change = change end
    if viewers_range then var.cw_viewers_range = viewers_range end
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
