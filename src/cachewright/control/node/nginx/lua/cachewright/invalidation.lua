-- A request that changes something at the origin makes this cache's copies of it stale (RFC 9111 §4.4).

local cache_control = require "cachewright.cache_control"
local cache_lock = require "cachewright.cache_lock"
local copies = require "cachewright.copies"
local slices = require "cachewright.slices"
local variants = require "cachewright.variants"
local zones = require "cachewright.zones"

local invalidation = {}

local changed = ngx.shared.cachewright_changes
local REMEMBERED = 86400
local SAFE_METHODS = { GET = true, HEAD = true, OPTIONS = true, TRACE = true }

-- Copies are expired and not removed, so that a stranger's POST can cost no more than a revalidation.
local function expire(host, url, variant, change)
    changed:set(url, change, REMEMBERED)
    local _, ending = variants.of_request(url .. variant)
    for _, zone in ipairs(zones.of_host(host)) do
        for key in pairs { [url] = true, [url .. variant] = true, [url .. variant .. (ending or "")] = true } do
            local copy = copies.read(copies.path(zone, key))
            local lock = cache_lock.find(zone, key)
            if copy then copies.expire(copy) end
            if lock then cache_lock.cancel(lock) end
            slices.remove_all(zone, key)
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
    local change = ngx.var.request_id
    expire(miss.host, miss.name.url, miss.name.variant, change)
    for _, name in ipairs { "location", "content-location" } do
        local url = resolve(headers[name], miss.host.name, miss.name.path)
        if url then expire(miss.host, url, miss.name.variant, change) end
    end
end

-- Whether a POST's response says that it is what a GET would now get, and for how long (RFC 9110 §9.3.3). It was asked
-- for with all of its client's headers, so it must depend on none of them.
function invalidation.is_replacement(miss, status, headers)
    local location = resolve(headers["content-location"], miss.host.name, miss.name.path)
    if status ~= ngx.HTTP_OK or location ~= miss.name.url or miss.is_purging then return false end
    local control, expires = cache_control.of(headers)
    local is_personal = headers.vary or headers["content-encoding"] or ngx.var.http_cookie or ngx.var.http_authorization
    return (control["max-age"] or control["s-maxage"] or expires) and not is_personal
end

-- Returns the id of a URL's last change. Other caches didn't see it, so each fetch from one of them tells it.
function invalidation.last_change(url)
    return changed:get(url)
end

function invalidation.hear_of(host, name, change)
    if changed:add(change .. name.variant .. " " .. name.url, true, REMEMBERED) then
        expire(host, name.url, name.variant, change)
    end
end

return invalidation
