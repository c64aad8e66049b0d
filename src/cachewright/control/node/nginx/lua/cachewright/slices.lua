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
function slices.file_length(folder, whole, offset)
    local length = copies.file_length(copies.path(folder, slices.key(whole, offset)))
    return length ~= math.huge and length or nil
end

-- Returns the version of that slice, or nil.
function slices.version(folder, whole, offset)
    local copy = offset >= 0 and copies.read(copies.path(folder, slices.key(whole, offset)))
    return copy and copy.status == 206 and ranges.version(copy.headers, ranges.sent(copy.headers).length) or nil
end

local function latest_fetch(folder, whole)
    return notes:get("sliced " .. folder .. whole)
end

function slices.note_fetch(folder, whole, offset)
    notes:set("sliced " .. folder .. whole, offset)
end

-- Returns the length of the file by the slice at `latest`, or else by its first; or nil.
local function known_length(folder, whole, latest)
    return latest and slices.file_length(folder, whole, latest) or slices.file_length(folder, whole, 0)
end

-- Whether a file is being kept in slices: by its first, or by the last that was fetched.
function slices.are_kept(folder, whole)
    local latest = latest_fetch(folder, whole)
    local is_on_its_way = latest and cache_lock.find(folder, slices.key(whole, latest))
    return is_on_its_way or known_length(folder, whole, latest)
end

function slices.remove(folder, whole, length)
    for first = 0, length - 1, size do
        local key = slices.key(whole, first)
        if os.remove(copies.path(folder, key)) then manager.gone(key) end
    end
end

-- A file's only slice would have been found before it was fetched whole, unless that was being fetched too.
function slices.remove_beside_whole(folder, whole, length)
    if length > size or latest_fetch(folder, whole) then slices.remove(folder, whole, length) end
end

-- Removes whatever slices a file has, as far as they can be found.
function slices.remove_all(folder, whole)
    slices.remove(folder, whole, known_length(folder, whole, latest_fetch(folder, whole)) or 0)
end

-- Removes the slices of both versions.
function slices.remove_versions(folder, whole, one, other)
    slices.remove(folder, whole, math.max(ranges.length_in(one), ranges.length_in(other)))
end

-- Removes a file's slices, since its version `old` has given way to `new`. Returns whether it has changed before.
function slices.retire(folder, whole, old, new)
    slices.remove_versions(folder, whole, old, new)
    local earlier = notes:get("retired " .. whole)
    notes:set("retired " .. whole, old, RETIRED_SECONDS)
    return earlier ~= nil and not ranges.is_same_version(earlier, old)
end

function slices.is_retired(whole, version)
    local retired = notes:get("retired " .. whole)
    return retired ~= nil and ranges.is_same_version(retired, version)
end

-- Returns the version of a slice beside `offset` that isn't of this one, or nil.
function slices.other_version_beside(folder, whole, offset, version)
    for _, beside in ipairs { offset - size, offset + size } do
        local other = slices.version(folder, whole, beside)
        if other and not ranges.is_same_version(other, version) then return other end
    end
end

return slices
