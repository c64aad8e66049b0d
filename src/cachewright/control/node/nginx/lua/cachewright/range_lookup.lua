-- Where a request for a range is looked up. Each function returns a location:
--   whole   the file is here          once  the file is fetched whole, for a range
--   sliced  the file is in slices     part  the viewer's own range is asked for, and kept only for a crowd

local cache_lock = require "cachewright.cache_lock"
local copies = require "cachewright.copies"
local freshness = require "cachewright.freshness"
local invalidation = require "cachewright.invalidation"
local ranges = require "cachewright.ranges"
local slice_size = require("cachewright.deployment").slice
local slices = require "cachewright.slices"
local unsliceable = require "cachewright.unsliceable"
local zones = require "cachewright.zones"

local range_lookup = {}

local var = ngx.var
local notes = ngx.shared.cachewright_notes
local SECONDS_BETWEEN_CHECKS = 1

-- A part has no more than its Range in its key.
local function own_range(name)
    local is_plain = var.http_range:find("^bytes=%d*%-%d*$") and not var.http_if_range
    local zone = is_plain and not invalidation.last_change(name.url) and zones.for_file("hot", name.url, name.url)
    if not zone then return "pass" end
    var.cw_part_zone = zone
    return "part"
end

local function may_overshoot()
    return var.cw_viewers_range ~= ranges.EVERYTHING
end

-- Whether the viewer's range must be asked for, since it goes past the end of a copy and the file may have grown.
-- Players overshoot the end of ordinary files too, so a range that begins in the copy only has that revalidated.
local function is_outgrown(host, name, zone, key, length)
    local wanted = ranges.asked(var.cw_viewers_range)
    if not wanted or (wanted.last or wanted.first) < length then return false end
    if wanted.first >= length or unsliceable.fallback(host, name.url) == "part" then return true end
    if not notes:add(("checked %.0f %s"):format(length, key), true, SECONDS_BETWEEN_CHECKS) then return false end
    local copy = copies.read(copies.path(zone, key))
    if not (copy and freshness.has_validator(copy.headers)) then return wanted.first > 0 end
    copies.expire(copy)
    local lock = cache_lock.find(zone, key)
    if lock and lock.state == "stored" then cache_lock.release(lock) end
    return false
end

-- The same check, for a cache that renews its whole file.
function range_lookup.check_length(host, name)
    local whole = name.url .. name.variant
    for _, zone in ipairs(zones.of_host(host)) do
        for _, key in ipairs { whole, slices.key(whole, 0) } do
            local length = copies.file_length(copies.path(zone, key))
            if length then is_outgrown(host, name, zone, key, length) end
        end
    end
end

function range_lookup.in_pins(host, name, zone)
    local length = may_overshoot() and copies.file_length(copies.path(zone, name.url))
    return length and is_outgrown(host, name, zone, name.url, length) and own_range(name) or "pins"
end

function range_lookup.without_slices(host, name)
    if not var.http_range or var.http_range == ranges.EVERYTHING then return "once" end
    local fallback = unsliceable.fallback(host, name.url) or "either"
    local asked = ranges.asked(var.http_range)
    local is_near_start = asked and asked.first < slice_size
    if fallback == "whole" or fallback == "either" and is_near_start then return "once" end
    return own_range(name)
end

function range_lookup.in_reactive(host, name, zone, key)
    if copies.exists(zone, key) then
        if not may_overshoot() then return "whole" end
        local length = copies.file_length(copies.path(zone, key))
        if length then return is_outgrown(host, name, zone, key, length) and own_range(name) or "whole" end
    end
    if unsliceable.fallback(host, name.url) then return range_lookup.without_slices(host, name) end
    local asked = ranges.asked(var.http_range)
    -- With an If-Range, nginx reads the first slice before any other.
    local offset = asked and not var.http_if_range and asked.first or 0
    local length = asked and may_overshoot() and slices.file_length(zone, key, offset)
    return length and is_outgrown(host, name, zone, slices.key(key, offset), length) and own_range(name) or "sliced"
end

return range_lookup
