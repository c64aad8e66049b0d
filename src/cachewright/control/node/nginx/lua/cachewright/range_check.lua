-- Checks the response to a range before any of it is used. Where it won't do, the check names the location in which
-- the request is to look instead.

local copies = require "cachewright.copies"
local deployment = require "cachewright.deployment"
local manager = require "cachewright.manager"
local ranges = require "cachewright.ranges"
local slices = require "cachewright.slices"
local sources = require "cachewright.sources"
local unsliceable = require "cachewright.unsliceable"
local zones = require "cachewright.zones"

local range_check = {}

local var = ngx.var
local PARTIAL, UNSATISFIABLE = 206, 416
local WITHDRAWN = { [301] = true, [404] = true, [410] = true }
local RANGE_NOT_UNDERSTOOD = { [400] = true, [501] = true }

local function give_up_slices(miss, reason)
    unsliceable.note(miss.host, miss.name.url, reason, sources.is_origin(miss))
    return "unsliced"
end

local function why_no_slice(miss, headers, is_shared)
    local wrong = ranges.why_wrong(headers, miss.slice_at)
    if wrong then return wrong end
    local sent = ranges.sent(headers)
    if not sent.length then return "no-length" end
    local last = math.min(miss.slice_at + deployment.slice, sent.length) - 1
    if sent.last ~= last then return sent.last < last and "short" or "wrong" end
    local unversioned = sent.length > deployment.slice and ranges.why_unversioned(headers)
    return unversioned and (is_shared and unversioned or "unshared") or nil
end

-- Removes the slices of another version. Returns why slices won't do for this file, or nil if it was only replaced.
-- Servers of a farm may each have their own ETag for one file; a replaced file has a new time, and stays replaced.
local function reconcile(miss, version)
    if slices.is_retired(miss.file_key, version) then return "unsteady" end
    local first = miss.first_version
    local other = first and not ranges.is_same_version(first, version) and first
        or slices.other_version_beside(miss.zone, miss.file_key, miss.slice_at, version)
    if not other then return nil end
    local has_changed_before = slices.retire(miss.zone, miss.file_key, other, version)
    local has_grown = ranges.length_in(version) > ranges.length_in(other)
    if has_changed_before then return has_grown and "grows" or "unsteady" end
    return ranges.differ_only_in_etag(version, other) and "unsteady" or nil
end

local function check_refusal(miss, headers)
    local length = ranges.sent(headers).length
    local is_in_the_file = miss.first_version or length and length > miss.slice_at
    if is_in_the_file then return give_up_slices(miss, "refused") end
    -- An empty file has no first slice, and some origins don't say how long a file is.
    if miss.slice_at == 0 or not length then return "unsliced" end
end

-- Many origins answer a range that covers all of a file with a 200. Returns whether this is one, and now a 206.
local function take_as_only_slice(miss, headers)
    local length = tonumber(headers["content-length"]) or 0
    if miss.slice_at > 0 or headers["content-range"] or length == 0 or length >= deployment.slice then return false end
    headers["content-range"] = ("bytes 0-%.0f/%.0f"):format(length - 1, length)
    ngx.header["Content-Range"] = headers["content-range"]
    ngx.status = PARTIAL
    return true
end

local function check_slice(miss, status, headers, is_shared)
    if status == UNSATISFIABLE then return check_refusal(miss, headers) end
    if RANGE_NOT_UNDERSTOOD[status] then return "unsliced" end
    if status == ngx.HTTP_OK and not take_as_only_slice(miss, headers) then
        return give_up_slices(miss, is_shared and "ignored" or "ignored-unshared")
    end
    if ngx.status ~= PARTIAL then
        if miss.first_version and WITHDRAWN[status] then slices.remove_all(miss.zone, miss.file_key) end
        return nil
    end
    local found_upstream = not sources.is_origin(miss) and var.upstream_http_x_cachewright_unsliceable
    local instead = found_upstream and give_up_slices(miss, found_upstream)
    if instead and not miss.first_version then return instead end
    local length = ranges.sent(headers).length
    local is_resized = length and miss.first_version and length ~= ranges.length_in(miss.first_version)
    local fault = not is_resized and why_no_slice(miss, headers, is_shared)
    if fault then return give_up_slices(miss, fault) end
    headers.etag = headers.etag or slices.make_etag(headers, length)
    ngx.header["ETag"] = headers.etag
    local has_several = length > deployment.slice or miss.first_version
    fault = has_several and reconcile(miss, ranges.version(headers, length))
    return fault and give_up_slices(miss, fault) or is_resized and "unsliced"
end

-- Removes the copies that are of another length than the file now has. Returns whether one was shorter.
local function remove_outgrown(miss, length, first)
    local has_grown = false
    for _, zone in ipairs(zones.of_host(miss.host)) do
        local path = copies.path(zone, miss.file_key)
        local of_whole = copies.file_length(path)
        local of_slices = slices.file_length(zone, miss.file_key, first)
        if of_whole and of_whole ~= length and os.remove(path) then manager.gone(miss.file_key) end
        if of_slices and of_slices ~= length then slices.remove(zone, miss.file_key, of_slices) end
        has_grown = has_grown or (of_whole or of_slices or math.huge) < (length or 0)
    end
    return has_grown
end

local function check_part(miss, status, headers)
    if RANGE_NOT_UNDERSTOOD[status] then return "once" end
    if miss.is_head or status ~= ngx.HTTP_OK and status ~= PARTIAL then return nil end
    local asked = ranges.asked(var.http_range) or {}
    local length = ranges.sent(headers).length or status == ngx.HTTP_OK and tonumber(headers["content-length"]) or nil
    local has_grown = remove_outgrown(miss, length, asked.first or 0)
    local fault = status == ngx.HTTP_OK and "ignored" or ranges.why_wrong(headers, asked.first)
    if fault or has_grown then give_up_slices(miss, fault or "grows") end
    -- A cache that has asked for this as a slice is spared finding it out.
    ngx.header["X-Cachewright-Unsliceable"] = unsliceable.reason(miss.host, miss.name.url)
    return fault and "once"
end

-- Another cache's whole copy may be from before the viewer's range was written.
local function check_whole(miss, status, headers)
    local wanted = ranges.asked(var.cw_viewers_range)
    local length = status == ngx.HTTP_OK and tonumber(headers["content-length"])
    if not (wanted and length) or wanted.first < length or sources.is_origin(miss) then return nil end
    return unsliceable.fallback(miss.host, miss.name.url) ~= "whole" and give_up_slices(miss, "grows")
end

-- What isn't shared is the viewer's to judge, unless its header misdescribes its bytes.
local function check_passing(status, headers)
    if not (var.http_range and headers["content-range"]) or ngx.req.get_method() ~= "GET" then return nil end
    local asked = ranges.asked(var.http_range) or {}
    return (status == ngx.HTTP_OK or status == PARTIAL and ranges.why_wrong(headers, asked.first)) and "pass_whole"
end

-- Asks for no more of a file's last slice than there is. Some origins refuse a range that ends past the file.
function range_check.trim_last_slice(miss)
    local length = miss.first_version and ranges.length_in(miss.first_version)
    if length and length < miss.slice_at + deployment.slice then
        ngx.req.set_header("Range", ("bytes=%.0f-%.0f"):format(miss.slice_at, length - 1))
    end
end

function range_check.where_else(miss, status, headers, is_shared)
    if miss.slice_at then return check_slice(miss, status, headers, is_shared) end
    if miss.location == "part" then return check_part(miss, status, headers) end
    if miss.location == "once" then return check_whole(miss, status, headers) end
    if miss.location == "pass" then return check_passing(status, headers) end
end

-- Whether a part has all of the viewer's range. One that ends early would hide that the file has grown.
function range_check.is_complete(headers)
    local wanted = ranges.asked(var.cw_viewers_range) or {}
    local last = (ranges.asked(var.http_range) or {}).last
    return last ~= nil and math.min(last, wanted.last or last) <= (ranges.sent(headers).last or -1)
end

return range_check
