-- One fetch for all the requests that miss a file, whether they ask for it whole or by ranges.
-- A miss that isn't to be fetched gets a `copy` to read, or another `location` to look in.

local cache_lock = require "cachewright.cache_lock"
local copies = require "cachewright.copies"
local crowd = require "cachewright.crowd"
local deployment = require "cachewright.deployment"
local naming = require "cachewright.naming"
local ranges = require "cachewright.ranges"
local slices = require "cachewright.slices"
local unsliceable = require "cachewright.unsliceable"
local variants = require "cachewright.variants"
local zones = require "cachewright.zones"

local collapsing = {}

local var = ngx.var
local MOST_TURNS = 3
local LONGEST_TURN = 5  -- No one takes a second turn at an origin that hangs.

local function is_first_variant(miss)
    return miss.file_key == miss.name.url .. miss.name.variant
end

-- Whether a copy under this miss's key is of another variant. That is known of its URL from then on.
local function is_other_variant(miss, copy)
    if not (copy.headers["x-cw-variant"] and is_first_variant(miss)) then return false end
    return not variants.learn_from(copy, miss.file_key)
end

-- Returns the location in which the file is more likely to be found, or nil.
function collapsing.where_else(miss)
    if miss.is_pin or miss.first_version then return nil end
    if miss.slice_at and unsliceable.fallback(miss.host, miss.name.url) then return "unsliced" end
    if miss.is_stale then return nil end
    local first_variant = is_first_variant(miss) and copies.read(copies.path(miss.zone, miss.key))
    local digest = first_variant and first_variant.headers["x-cw-variant"]
    if digest and (is_other_variant(miss, first_variant) or digest ~= var.http_x_cachewright_variant) then
        return "again"
    end
    local may_slice = miss.location == "whole" and not cache_lock.find(miss.zone, miss.key)
    may_slice = may_slice and slices.are_kept(miss.zone, miss.key) and not naming.is_playlist(miss.name.path)
    if not may_slice or unsliceable.fallback(miss.host, miss.name.url) then return nil end
    miss.has_one_slice = (slices.file_length(miss.zone, miss.key, 0) or math.huge) <= deployment.slice
    return (miss.is_head or not miss.has_one_slice) and "sliced" or nil
end

-- Stores a file that is one slice as a whole file instead, which takes a hit less time.
local function from_its_slice(miss)
    local copy = copies.open_fresh(miss.zone, slices.key(miss.key, 0))
    if not copy then return nil end
    if copy.headers["x-cw-variant"] or not copy.headers["x-cw-born"] then
        copy.file:close()
        return nil
    end
    local headers = copy.headers
    copy.status = ngx.HTTP_OK
    headers["content-range"] = nil
    headers["x-cw-fetch"] = miss.lock.id
    headers["x-cw-born"] = headers["x-cw-born"] .. copies.ROOM_FOR_UPDATES
    if slices.is_our_etag(headers.etag) then headers.etag = nil end
    miss.offer = "renewed"
    slices.note_fetch(miss.zone, miss.key, 0)
    cache_lock.set_state(miss.lock, "receiving")
    return { copy = copy }
end

-- Returns the whole file, open, if it is here or on its way.
local function open_whole(miss)
    local zone = miss.slice_at and miss.zone or zones.for_file(miss.host.part, miss.name.url, miss.file_key)
    if not zone then return nil end
    if cache_lock.find(zone, miss.file_key) then return (crowd.await_copy(miss, zone, miss.file_key)) end
    return miss.slice_at and copies.open_fresh(zone, miss.file_key)
end

-- Returns the bytes of the whole file that answer a range, as `first` and `count`, and makes its header a 206's.
local function cut_from_whole(miss, copy)
    local asked = ranges.asked(var.http_range)
    local headers = copy.headers
    local length = copy.status == ngx.HTTP_OK and tonumber(headers["content-length"])
    if not (asked and length and asked.first < length) or is_other_variant(miss, copy) then return nil end
    if miss.slice_at and ranges.why_unversioned(headers) then return nil end
    local last = math.min(asked.last or length, length - 1)
    local may_have_grown = not miss.slice_at and last < (asked.last or 0)
    if last < asked.first or may_have_grown or copy.lock and not crowd.await_byte(copy, asked.first) then return nil end
    headers["content-range"] = ("bytes %.0f-%.0f/%.0f"):format(asked.first, last, length)
    if miss.slice_at then headers.etag = headers.etag or slices.make_etag(headers, length) end
    return asked.first, last - asked.first + 1
end

-- A copy that was put in place just after the lookup has missed its check for a file that has grown.
local function is_unchecked(miss, copy)
    local wanted = miss.slice_at and copy.lock and copy.lock.state == "stored" and ranges.asked(var.cw_viewers_range)
    local length = wanted and (ranges.sent(copy.headers).length or tonumber(copy.headers["content-length"]))
    return length and copy.status < 300 and (wanted.last or wanted.first) >= length
end

local function look_again(copy)
    copy.file:close()
    return { location = "again" }
end

local function read_from_whole(miss)
    local copy = open_whole(miss)
    if not copy then return nil end
    if is_unchecked(miss, copy) then return look_again(copy) end
    local first, count = cut_from_whole(miss, copy)
    if first then return { copy = copy, first = first, count = count } end
    copy.file:close()
    local is_unversioned = copy.status == ngx.HTTP_OK and ranges.why_unversioned(copy.headers)
    return miss.slice_at and is_unversioned and not miss.first_version and { location = "unsliced" } or nil
end

local function read_along(miss, copy)
    if not (is_other_variant(miss, copy) or is_unchecked(miss, copy)) then return { copy = copy } end
    if not miss.first_version then return look_again(copy) end
    copy.file:close()
end

-- Returns what answers the miss; or nil if it is to be fetched, in which case it has the `lock` if it may be stored.
function collapsing.join(miss)
    local from_whole = miss.key ~= miss.file_key and read_from_whole(miss)
    if from_whole then return from_whole end
    -- For a minute after it starts, nginx overlooks a first variant that has failed to match once.
    local overlooked = var.http_x_cachewright_variant and copies.open_fresh(miss.zone, miss.key)
    if overlooked then return read_along(miss, overlooked) end
    if miss.slice_at then slices.note_fetch(miss.zone, miss.file_key, miss.slice_at) end
    local began = ngx.now()
    for _ = 1, MOST_TURNS do
        miss.lock = cache_lock.acquire(miss.zone, miss.key)
        if miss.lock then return miss.has_one_slice and from_its_slice(miss) or nil end
        local copy, may_take_turn = crowd.await_copy(miss, miss.zone, miss.key)
        if copy then return read_along(miss, copy) end
        local location = collapsing.where_else(miss)
        if location then return { location = location } end
        if not may_take_turn or ngx.now() > began + LONGEST_TURN then return nil end
    end
end

return collapsing
