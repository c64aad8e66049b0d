-- A request that changes something at the origin makes this cache's copies of it stale (RFC 9111 §4.4).

local cache_lock = require "cachewright.cache_lock"
local copies = require "cachewright.copies"
local slices = require "cachewright.slices"

local invalidation = {}

local changed = ngx.shared.cachewright_changed
local REMEMBERED = 86400
local SAFE_METHODS = { GET = true, HEAD = true, OPTIONS = true, TRACE = true }

-- Copies are expired and not removed, so that a stranger's POST can cost no more than a revalidation.
local function expire(miss, url)
    changed:set(url, true, REMEMBERED)
    for _, folder in ipairs { "pins", miss.host.folder } do
        for _, key in ipairs { url, url .. miss.name.variant } do
            local copy = copies.find(folder, key)
            local first_slice = slices.read(folder, key, 0)
            if copy then copies.expire(copy) end
            if first_slice then slices.remove(folder, key, slices.file_length(first_slice.headers)) end
            cache_lock.abandon(folder, key)
        end
    end
end

-- The URL that a Location names, if it is this tenant's.
local function resolve(reference, host, base_path)
    if type(reference) ~= "string" then return nil end
    reference = reference:gsub("#.*", "")
    local authority, path = reference:gsub("^%a[%w+.-]*:", ""):match("^//([^/]*)(.*)")
    if authority then return authority:lower():gsub(":%d*$", "") == host and host .. path or nil end
    return host .. (reference:sub(1, 1) == "/" and "" or base_path:match("^.*/") or "/") .. reference
end

function invalidation.apply(miss, status, headers)
    if SAFE_METHODS[ngx.req.get_method()] or status >= 400 then return end
    expire(miss, miss.name.url)
    for _, name in ipairs { "location", "content-location" } do
        local url = resolve(headers[name], miss.host.name, miss.name.path)
        if url then expire(miss, url) end
    end
end

-- Parents and peers didn't see the change, so such a URL is fetched from the origin.
function invalidation.was_changed(url)
    return changed:get(url)
end

return invalidation
