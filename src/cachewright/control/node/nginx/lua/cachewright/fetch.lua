-- What comes of a miss's response. The fetch server tells the location that asked what to do with the response:
--   X-Accel-Expires  the last second in which it is fresh, or 0     X-Cw-Born     when its age was 0
--   X-Cw-Discard     don't store it this time                       X-Cw-Bypass   why it may not be shared
--   X-Cw-Vary        the origin's Vary, for clients                 status 503    serve the stale copy

local cache_lock = require "cachewright.cache_lock"
local copies = require "cachewright.copies"
local deployment = require "cachewright.deployment"
local freshness = require "cachewright.freshness"
local interim = require "cachewright.interim"
local invalidation = require "cachewright.invalidation"
local manager = require "cachewright.manager"
local misses = require "cachewright.misses"
local naming = require "cachewright.naming"
local slices = require "cachewright.slices"

local fetch = {}

local var = ngx.var
local set_of = freshness.set_of
local ROOM_FOR_UPDATES = (" "):rep(64)
local SERVE_STALE, NOT_STALE = 503, 504
local FAILURES = set_of { 500, 502, 503, 504 }
-- A 304 can't change what describes the stored bytes, and its cookie is for one client.
local KEPT_BY_A_304 = set_of {
    "content-encoding", "content-length", "content-md5", "content-range", "etag", "transfer-encoding", "set-cookie",
}
local OF_THE_CONNECTION = set_of { "connection", "transfer-encoding", "server" }
local NOT_OF_THE_COPY = { "connection", "server", "x-cachewright-from", "x-cachewright-title" }
-- nginx would carry these over to the location that it is redirected to.
local CARRIED_OVER = {
    "Accept-Ranges", "Cache-Control", "Content-Disposition", "Content-Type", "Expires", "Set-Cookie",
}

local function policy_for(miss)
    local rule = naming.rule_for(miss.name.path)
    local is_from_cache = miss.source ~= "origin" and miss.source ~= "tunnel"
    return {
        rule_ttl = rule and rule.ttl,
        default_ttl = miss.host.default_ttl,
        is_playlist = naming.is_playlist(miss.name.path),
        began = math.floor(ngx.req.start_time()),
        left = is_from_cache and tonumber(var.upstream_http_x_accel_expires) or nil,
    }
end

-- Writes the verdict into `target`, which is the response's headers or a stored copy's.
local function stamp(target, vary, born, expires)
    target["x-cw-vary"] = freshness.joined(vary)
    target.vary = freshness.vary_for_storage(vary)
    target["x-accel-expires"] = born and "@" .. expires - 1 or "0"
    if born then target["x-cw-born"], target.age = tostring(born), nil end
end

-- Renews a copy by a 304. Returns when it is stale again, or nil if it is gone.
local function revalidate(miss, copy, update)
    local headers = {}
    for name, value in pairs(copy.headers) do headers[name] = value end
    headers.vary = headers["x-cw-vary"] or headers.vary
    headers.date = ngx.http_time(ngx.time())
    headers.age = nil
    for name, value in pairs(update) do
        if not KEPT_BY_A_304[name] then headers[name] = value end
    end
    for _, name in ipairs(NOT_OF_THE_COPY) do headers[name] = nil end
    local policy = policy_for(miss)
    local born, expires = freshness.judge(copy.status, headers, policy)
    stamp(headers, headers.vary, born, expires)
    ngx.header["X-Accel-Expires"] = headers["x-accel-expires"]
    if born and copies.rewrite_headers(copy, headers, "x-cw-born") then
        if policy.rule_ttl then miss.ttl = expires - ngx.time() end
        return expires
    end
    os.remove(copy.path)
end

-- Has a response that can't be a slice asked for again, whole or as the viewer's own range. Returns whether it is.
local function redirect_unless_slice(status, headers)
    local is_unversioned = status == 206 and not freshness.has_validator(headers)
    if status ~= 200 and not is_unversioned then return false end
    for _, name in ipairs(CARRIED_OVER) do ngx.header[name] = nil end
    ngx.header["X-Accel-Redirect"] = is_unversioned and "/.cachewright/pass" or "/.cachewright/whole"
    return true
end

-- Judges a new response. Returns when it is stale, or nil if it won't be stored.
local function judge(miss, status, headers)
    local whole, offset = slices.split(miss.folder and miss.key or "")
    if whole and redirect_unless_slice(status, headers) then return nil end
    if whole and status == 206 then
        headers.etag = headers.etag or slices.make_etag(headers)
        ngx.header["ETag"] = headers.etag
        slices.reconcile(miss.folder, whole, offset, headers)
    end
    local policy = policy_for(miss)
    local born, expires = freshness.judge(status, headers, policy)
    stamp(ngx.header, headers.vary, born, expires)
    if not born then
        if status == 200 or status == 206 then ngx.header["X-Cw-Bypass"] = expires end
        return nil
    end
    ngx.header["X-Cw-Born"] = born .. ROOM_FOR_UPDATES
    local fits_its_key = status ~= 304 and (status == 206) == (whole ~= nil)
    -- The agent and the manager know a file by its key, and a variant has another name.
    local must_be_one_file = miss.folder == "pins" or miss.offer
    if must_be_one_file and ngx.header.vary or miss.folder == "pins" and status ~= 200 then return nil end
    -- Without a rule's TTL, a copy that can be revalidated is worth keeping when it is stale.
    if policy.rule_ttl or not freshness.has_validator(headers) then miss.ttl = expires - ngx.time() end
    return fits_its_key and expires or nil
end

-- Judges the response to a request for a stale copy. Returns as `judge` does.
local function judge_renewal(miss, status, headers)
    local stale = copies.find(miss.folder, miss.key)
    if FAILURES[status] then
        ngx.status = stale and freshness.may_be_stale(stale.headers, stale.expires) and SERVE_STALE or NOT_STALE
        return nil
    end
    if status == 304 then return stale and revalidate(miss, stale, headers) end
    local expires = judge(miss, status, headers)
    -- What the origin has withdrawn, or made private, mustn't stand in later.
    if stale and not expires and (status < 400 or status == 404 or status == 410) then os.remove(stale.path) end
    return expires
end

-- Tells the requests that wait for this one whether to go on waiting.
local function update_lock(miss, expires)
    if not expires then
        miss.lock = nil
        cache_lock.abandon(miss.folder, miss.key)
    elseif expires > ngx.time() then
        miss.lock = "receiving"
        cache_lock.mark_receiving(miss.folder, miss.key)
    else
        cache_lock.mark_uncacheable(miss.folder, miss.key)
    end
end

function fetch.drop_connection_headers()
    for name in (var.upstream_http_connection or ""):lower():gmatch("[^,%s]+") do
        if name ~= "close" and name ~= "keep-alive" and name ~= "content-length" then ngx.header[name] = nil end
    end
end

function fetch.headers()
    local miss = misses.current()
    if not miss then return end
    if interim.is_out_of_step(miss) then return interim.ask_again(miss) end
    fetch.drop_connection_headers()
    local headers = setmetatable(ngx.resp.get_headers(0), nil)
    invalidation.apply(miss, ngx.status, headers)
    local expires = (miss.is_stale and judge_renewal or judge)(miss, ngx.status, headers)
    local needs_offer = manager.is_running() and miss.folder ~= "pins" and not miss.owner
    if miss.lock then update_lock(miss, (miss.offer or not needs_offer) and expires) end
    local is_stored = miss.lock or miss.is_fill and expires
    if not is_stored then ngx.header["X-Cw-Discard"] = "1" end
end

local function stored_length(miss)
    if ngx.status ~= 304 then return var.body_bytes_sent end
    local copy, file = copies.read(copies.path(miss.folder, miss.key), true)
    local length = copy and copies.body_length(copy, file)
    if file then file:close() end
    return length
end

-- Ends the miss: lets go of the lock, and tells the manager of a file that was stored.
function fetch.finish()
    local miss = misses.current()
    misses.forget()
    if not (miss and miss.lock) then return end
    local is_stored = var.request_completion == "OK"
    local let_go = is_stored and miss.lock == "receiving" and cache_lock.release or cache_lock.abandon
    let_go(miss.folder, miss.key)
    local length = is_stored and miss.offer and stored_length(miss)
    local served_by = (var.upstream_http_x_cachewright_from or ""):match("%-(.+)") or ""
    if length then manager.stored(miss.offer, length, miss.ttl or "", served_by, miss.key) end
end

-- Answers a miss with the copy that another request has just stored. Returns whether that is still there.
function fetch.answer_from_copy(miss, path)
    local copy, file = copies.read(path, true)
    if not copy then return false end
    misses.forget()
    for name, value in pairs(copy.headers) do
        if not OF_THE_CONNECTION[name] then ngx.header[copy.spelling[name]] = value end
    end
    ngx.header["X-Cw-Discard"] = "1"
    ngx.header["X-Cachewright-From"] = (miss.folder == "pins" and "pin-" or "reactive-") .. deployment.site
    local etag = var.http_if_none_match
    local modified = var.http_if_modified_since
    local is_current = (etag or modified) and etag == copy.headers.etag and modified == copy.headers["last-modified"]
    ngx.status = is_current and ngx.HTTP_NOT_MODIFIED or copy.status
    if not is_current then ngx.header["Content-Length"] = copies.body_length(copy, file) end
    ngx.send_headers()
    if not is_current then copies.send_body(file) end
    file:close()
    return true
end

return fetch
