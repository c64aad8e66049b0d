-- The headers that viewers and other caches get. This runs on every hit, so it does little.

local cache_status = require "cachewright.cache_status"
local connection = require "cachewright.connection"
local copies = require "cachewright.copies"
local cors = require "cachewright.cors"
local deployment = require "cachewright.deployment"
local manager = require "cachewright.manager"
local ranges = require "cachewright.ranges"
local relayed_errors = require "cachewright.relayed_errors"
local set_of = require("cachewright.tables").set_of
local slices = require "cachewright.slices"
local variants = require "cachewright.variants"

local deliver = {}

local var = ngx.var
local NOT_RENEWED = set_of { "content-length", "content-range", "transfer-encoding", "etag" }

-- Sends the headers that a 304 has renewed, and returns them. nginx read the copy's before it came.
local function take_revalidated_headers()
    local copy = copies.find(var.cw_copy:match("^(%S+) (.+)"))
    for name, value in pairs(copy and copy.headers or {}) do
        local is_hidden = not ngx.header[name] and var["upstream_http_" .. name:gsub("-", "_")]
        local is_ours = name:find("^x%-cw%-") or name:find("^x%-accel%-")
        if not (NOT_RENEWED[name] or is_hidden or is_ours) then ngx.header[copy.spelling[name]] = value end
    end
    return copy and copy.headers or { ["x-cw-born"] = ngx.time() }
end

-- Sends the copy's age, and to a cache the seconds that it has left.
local function send_age(is_revalidated, is_to_cache)
    local renewed = is_revalidated and take_revalidated_headers()
    local born = renewed and renewed["x-cw-born"] or var.upstream_http_x_cw_born
    if not born then return end
    ngx.header["Age"] = math.max(ngx.time() - tonumber(born), 0)
    if not is_to_cache then return end
    local last_fresh = copies.last_fresh(renewed and renewed["x-accel-expires"] or var.upstream_http_x_accel_expires)
    if last_fresh then ngx.header["X-Accel-Expires"] = math.max(last_fresh + 1 - ngx.time(), 0) end
end

-- Tells the manager of a hit in the reactive part, and whether it is the demand of this site's viewers.
local function count_hit(key, is_to_cache)
    manager.hit(key, (not is_to_cache or var.host == "site") and 1 or 0)
end

local function hide_headers(host)
    for name in pairs(ngx.resp.get_headers(0)) do
        if ngx.re.find(name, host.hidden_headers, "jo") then ngx.header[name] = nil end
    end
end

function deliver.headers(is_to_cache, is_whole)
    local status = var.upstream_cache_status
    if is_whole and status == "HIT" and manager.is_running() then count_hit(var.cw_key, is_to_cache) end
    -- nginx leaves this out of a 304, from which the other cache renews its headers.
    if is_to_cache and ngx.status == 304 then ngx.header["Content-Type"] = var.upstream_http_content_type end
    send_age(status == "REVALIDATED", is_to_cache)
    cache_status.send(status)
    -- nginx stores a variant by the request's header as it is after this.
    local variant = status ~= "HIT" and var.upstream_http_x_cw_variant
    if variant then variants.set_guard(variant) end
    if var.upstream_http_x_cw_as_is then ngx.req.clear_header("Accept-Encoding") end
    if is_to_cache then relayed_errors.send() end
    local host = deployment.edits_headers and not is_to_cache and deployment.hosts[var.cw_host]
    if host and host.hidden_headers then hide_headers(host) end
    if host and host.cors then cors.apply(host) end
end

-- Notes for the log where each slice came from, as runs such as "reactive-north*12 *3".
local function note_source()
    local earlier, source, count = var.cw_slices:match("^(.-)([^ ]*)%*(%d+)$")
    if source == var.cw_from then
        var.cw_slices = earlier .. source .. "*" .. count + 1
    else
        var.cw_slices = var.cw_slices .. (source and " " or "") .. var.cw_from .. "*1"
    end
end

-- nginx has by now made a slice's header look like the whole file's.
local function version_of_slice()
    local header = ngx.header
    local validators = { etag = header["ETag"], ["last-modified"] = header["Last-Modified"], date = header["Date"] }
    return ranges.version(validators, tonumber(header["Content-Length"]))
end

-- Cuts the response short at a slice of another version. nginx itself compares only their ETags.
function deliver.slice_headers(is_to_cache)
    local key = var.cw_copy:match(" (.*)")
    local version = version_of_slice()
    if ngx.is_subrequest and not ranges.is_same_version(version, var.cw_version) then return ngx.exit(ngx.ERROR) end
    if var.upstream_cache_status == "HIT" and manager.is_running() then count_hit(key, is_to_cache) end
    note_source()
    var.cw_last_slice = key
    if ngx.is_subrequest then return end
    var.cw_version = version
    deliver.headers(is_to_cache)
    if slices.is_our_etag(ngx.header["ETag"]) then ngx.header["ETag"] = nil end
end

-- Removes the slices if two that were stored have cut the response short, so that they don't cut every retry too.
local function remove_mixed_slices()
    local whole, last_sent = slices.split(var.cw_last_slice or "")
    if not whole then return end
    local first = tonumber((var.sent_http_content_range or ""):match("%d+")) or 0
    local following = slices.version(var.cw_zone, whole, math.max(last_sent + deployment.slice, first))
    if following and not ranges.is_same_version(following, var.cw_version) then
        slices.remove_versions(var.cw_zone, whole, following, var.cw_version)
    end
end

local function is_cut_short(status)
    if status ~= "MISS" and status ~= "EXPIRED" then return false end
    return (var.upstream_response_length or ""):match("%d+$") ~= var.upstream_http_content_length
end

-- Ends each later slice, and then the response. After a slice that was cut short, nginx would go on to the next.
function deliver.after_slice()
    local status = var.upstream_cache_status
    local is_later = ngx.is_subrequest
    var.cw_is_hit = not is_later and status == "HIT" and "1" or ""  -- The response has one line in the log.
    var.cw_is_no_hit = not is_later and status ~= "HIT" and "1" or ""
    if is_later and is_cut_short(status) then connection.cut() end
    if not is_later and var.request_completion ~= "OK" then remove_mixed_slices() end
end

return deliver
