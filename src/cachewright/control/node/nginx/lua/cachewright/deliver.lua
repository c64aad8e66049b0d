-- The headers that viewers and other caches get. This runs on every hit, so it does little.

local copies = require "cachewright.copies"
local cors = require "cachewright.cors"
local deployment = require "cachewright.deployment"
local manager = require "cachewright.manager"
local set_of = require("cachewright.freshness").set_of
local slices = require "cachewright.slices"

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

-- Whether a hit in the reactive part is the demand of this site's viewers.
local function is_counted(is_to_cache)
    return manager.is_running() and (not is_to_cache or var.host == "site")
end

function deliver.headers(is_to_cache, is_whole)
    local status = var.upstream_cache_status
    if is_whole and status == "HIT" and is_counted(is_to_cache) then manager.hit(var.cw_key) end
    send_age(status == "REVALIDATED", is_to_cache)
    local host = deployment.has_cors and not is_to_cache and deployment.hosts[var.cw_host]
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

function deliver.slice_headers(is_to_cache)
    if var.upstream_cache_status == "HIT" and is_counted(is_to_cache) then manager.hit(var.cw_copy:match(" (.*)")) end
    note_source()
    if ngx.is_subrequest then return end
    deliver.headers(is_to_cache)
    if slices.is_our_etag(ngx.header["ETag"]) then ngx.header["ETag"] = nil end
end

-- Checks the last slice that was sent. Two versions can be stored side by side at one instant, unseen by either fetch.
function deliver.after_slices()
    local first = tonumber((var.sent_http_content_range or ""):match("%d+")) or 0
    local reached = first + math.max(tonumber(var.body_bytes_sent) - 1, 0)
    local last = slices.read(var.cw_folder, var.cw_key, reached)
    if last then slices.reconcile(var.cw_folder, var.cw_key, reached, last.headers) end
end

return deliver
