-- A request that changes something at the origin makes this cache's copies of it stale (RFC 9111 §4.4).

local copies = require "cachewright.copies"
local flights = require "cachewright.flights"
local slices = require "cachewright.slices"

local invalidation = {}

local changed = ngx.shared.cachewright_changed
local REMEMBERED = 86400
local SAFE_METHODS = { GET = true, HEAD = true, OPTIONS = true, TRACE = true }

-- Copies are expired and not removed, so that a stranger's POST can cost no more than a revalidation.
local function expire(url)
    changed:set(url, true, REMEMBERED)
    for _, folder in ipairs { "pins", ngx.var.cw_folder } do
        for _, key in ipairs { url, url .. ngx.var.cw_variant } do
            local copy, first_slice = copies.find(folder, key), slices.read(folder, key, 0)
            if copy then copies.expire(copy) end
            if first_slice then slices.remove(folder, key, slices.file_length(first_slice.headers)) end
            flights.abandon(folder, key)
        end
    end
end

-- The URL that a Location names, if it is this tenant's.
local function resolve(reference)
    local host = ngx.var.cw_host
    if type(reference) ~= "string" then return nil end
    reference = reference:gsub("#.*", "")
    local authority, path = reference:gsub("^%a[%w+.-]*:", ""):match("^//([^/]*)(.*)")
    if authority then return authority:lower():gsub(":%d*$", "") == host and host .. path or nil end
    return host .. (reference:sub(1, 1) == "/" and "" or ngx.var.cw_path:match("^.*/") or "/") .. reference
end

function invalidation.apply(status, headers)
    if SAFE_METHODS[ngx.req.get_method()] or status >= 400 then return end
    expire(ngx.var.cw_url)
    for _, name in ipairs { "location", "content-location" } do
        local url = resolve(headers[name])
        if url then expire(url) end
    end
end

-- Parents and peers didn't see the change, so such a URL is fetched from the origin.
function invalidation.was_changed(url)
    return changed:get(url)
end

return invalidation
