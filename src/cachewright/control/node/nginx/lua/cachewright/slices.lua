-- A file's slices on the disk, and keeping them to one version.

local cache_lock = require "cachewright.cache_lock"
local copies = require "cachewright.copies"
local manager = require "cachewright.manager"
local ranges = require "cachewright.ranges"
local size = require("cachewright.deployment").slice

local slices = {}

local notes = ngx.shared.cachewright_notes
local OUR_ETAG = '"cachewright-'
local RETIRED_SECONDS = 600

-- For an origin that gives only a Last-Modified. It goes neither to clients nor to the origin.
function slices.make_etag(headers, length)
    return OUR_ETAG .. ngx.md5(tostring(headers["last-modified"]) .. length):sub(1, 16) .. '"'
end

function slices.is_our_etag(etag)
    return type(etag) == "string" and etag:sub(1, #OUR_ETAG) == OUR_ETAG
end

-- Returns the whole file's key, and the slice's first byte; nil if the key isn't a slice's.
function slices.split(key)
    local whole, first = key:match("^(.*) bytes=(%d+)%-%d+$")
    return whole, tonumber(first)
end

-- Returns the key of the slice that has the byte at `offset`.
function slices.key(whole, offset)
    local first = offset - offset % size
    return ("%s bytes=%.0f-%.0f"):format(whole, first, first + size - 1)
end

-- Returns the length of the file by that slice, or nil if it isn't here.
function slices.file_length(zone, whole, offset)
    local length = copies.file_length(copies.path(zone, slices.key(whole, offset)))
    return length ~= math.huge and length or nil
end

-- Returns the version of that slice, or nil.
function slices.version(zone, whole, offset)
    local copy = offset >= 0 and copies.read(copies.path(zone, slices.key(whole, offset)))
    return copy and copy.status == 206 and ranges.version(copy.headers, ranges.sent(copy.headers).length) or nil
end

local function latest_fetch(zone, whole)
    return notes:get("sliced " .. zone .. whole)
end

function slices.note_fetch(zone, whole, offset)
    notes:set("sliced " .. zone .. whole, offset)
end

-- Returns the length of the file by the slice at `latest`, or else by its first; or nil.
local function known_length(zone, whole, latest)
    return latest and slices.file_length(zone, whole, latest) or slices.file_length(zone, whole, 0)
end

-- Whether a file is being kept in slices: by its first, or by the last that was fetched.
function slices.are_kept(zone, whole)
    local latest = latest_fetch(zone, whole)
    local is_on_its_way = latest and cache_lock.find(zone, slices.key(whole, latest))
    return is_on_its_way or known_length(zone, whole, latest)
end

function slices.remove(zone, whole, length)
    for first = 0, length - 1, size do
        local key = slices.key(whole, first)
        if os.remove(copies.path(zone, key)) then manager.gone(key) end
    end
end

-- A file's only slice would have been found before it was fetched whole, unless that was being fetched too.
function slices.remove_beside_whole(zone, whole, length)
    if length > size or latest_fetch(zone, whole) then slices.remove(zone, whole, length) end
end

-- Removes whatever slices a file has, as far as they can be found.
function slices.remove_all(zone, whole)
    slices.remove(zone, whole, known_length(zone, whole, latest_fetch(zone, whole)) or 0)
end

-- Removes the slices of both versions.
function slices.remove_versions(zone, whole, one, other)
    slices.remove(zone, whole, math.max(ranges.length_in(one), ranges.length_in(other)))
end

-- Removes a file's slices, since its version `old` has given way to `new`. Returns whether it has changed before.
function slices.retire(zone, whole, old, new)
    slices.remove_versions(zone, whole, old, new)
    local earlier = notes:get("retired " .. whole)
    notes:set("retired " .. whole, old, RETIRED_SECONDS)
    return earlier ~= nil and not ranges.is_same_version(earlier, old)
end

function slices.is_retired(whole, version)
    local retired = notes:get("retired " .. whole)
    return retired ~= nil and ranges.is_same_version(retired, version)
end

-- Returns the version of a slice beside `offset` that isn't of this one, or nil.
function slices.other_version_beside(zone, whole, offset, version)
    for _, beside in ipairs { offset - size, offset + size } do
        local other = slices.version(zone, whole, beside)
        if other and not ranges.is_same_version(other, version) then return other end
    end
end

return slices
