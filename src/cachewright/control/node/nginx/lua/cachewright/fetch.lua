-- The server that every miss leaves through. It tells the location that asked what to do with the response:
--   X-Accel-Expires  the last second in which it is fresh, or 0     X-Cw-Born     when its age was 0
--   X-Cw-Discard     don't store it this time                       X-Cw-Bypass   why it may not be shared
--   X-Cw-Vary        the origin's Vary, for clients                 status 503    serve the stale copy
-- That location names its copy in X-Cachewright-Copy, and says in X-Cachewright-Lookup whether it has a stale one.

local copies = require "cachewright.copies"
local flights = require "cachewright.flights"
local freshness = require "cachewright.freshness"
local interim = require "cachewright.interim"
local invalidation = require "cachewright.invalidation"
local lookup = require "cachewright.lookup"
local manager = require "cachewright.manager"
local slices = require "cachewright.slices"

local fetch = {}

local set_of = freshness.set_of
local ROOM_FOR_UPDATES = (" "):rep(64)
local SERVE_STALE, NOT_STALE = 503, 504
local FAILURES = set_of { 500, 502, 503, 504 }
-- A 304 can't change what describes the stored bytes, and its cookie is for one client.
local KEPT_BY_A_304 = set_of {
    "content-encoding", "content-length", "content-md5", "content-range", "etag", "transfer-encoding", "set-cookie",
}
local NOT_OF_THE_COPY = { "connection", "server", "x-cachewright-from", "x-cachewright-title" }
-- nginx would carry these over to the location that it is redirected to.
local CARRIED_OVER = {
    "Accept-Ranges", "Cache-Control", "Content-Disposition", "Content-Type", "Expires", "Set-Cookie",
}

local function policy()
    local var = ngx.var
    return {
        rule_ttl = tonumber(var.cw_ttl),
        default_ttl = tonumber(var.cw_default_ttl),
        is_playlist = var.cw_playlist == "1",
        began = math.floor(ngx.req.start_time()),
        left = var.cw_asked == "cache" and tonumber(var.upstream_http_x_accel_expires) or nil,
    }
end

-- Into `target`, which is the response's headers or a stored copy's.
local function stamp(target, vary, born, expires)
    target["x-cw-vary"], target.vary = freshness.joined(vary), freshness.vary_for_storage(vary)
    target["x-accel-expires"] = born and "@" .. expires - 1 or "0"
    if born then target["x-cw-born"], target.age = tostring(born), nil end
end

-- Returns when the copy is stale again, or nil if it is gone.
local function revalidate(copy, update)
    local headers = {}
    for name, value in pairs(copy.headers) do headers[name] = value end
    headers.vary, headers.date, headers.age = headers["x-cw-vary"] or headers.vary, ngx.http_time(ngx.time()), nil
    for name, value in pairs(update) do
        if not KEPT_BY_A_304[name] then headers[name] = value end
    end
    for _, name in ipairs(NOT_OF_THE_COPY) do headers[name] = nil end
    local born, expires = freshness.judge(copy.status, headers, policy())
    stamp(headers, headers.vary, born, expires)
    ngx.header["X-Accel-Expires"] = headers["x-accel-expires"]
    if born and copies.rewrite_headers(copy, headers, "x-cw-born") then return expires end
    os.remove(copy.path)
end

-- A response that can't be a slice is asked for again, as the whole file or as the client's own range.
local function location_instead_of_slices(status, headers)
    if status == 200 then return "/.cachewright/whole" end
    if status == 206 and not freshness.has_validator(headers) then return "/.cachewright/pass" end
end

-- Returns when the response is stale, or nil if it won't be stored.
local function describe(status, headers, folder, key)
    local whole, offset = slices.split(key or "")
    local location = whole and location_instead_of_slices(status, headers)
    if location then
        for _, name in ipairs(CARRIED_OVER) do ngx.header[name] = nil end
        ngx.header["X-Accel-Redirect"] = location
        return nil
    end
    if whole and status == 206 then
        headers.etag = headers.etag or slices.make_etag(headers)
        ngx.header["ETag"] = headers.etag
        slices.reconcile(folder, whole, offset, headers)
    end
    local born, expires = freshness.judge(status, headers, policy())
    stamp(ngx.header, headers.vary, born, expires)
    if not born then
        if status == 200 or status == 206 then ngx.header["X-Cw-Bypass"] = expires end
        return nil
    end
    ngx.header["X-Cw-Born"] = born .. ROOM_FOR_UPDATES
    local fits_its_key = status ~= 304 and (status == 206) == (whole ~= nil)
    -- The agent and the manager know a file by its key, and a variant has another name.
    local must_be_one_file = folder == "pins" or ngx.var.cw_offer ~= ""
    if must_be_one_file and ngx.header.vary or folder == "pins" and status ~= 200 then return nil end
    -- Without a rule's TTL, a copy that can be revalidated is worth keeping when it is stale.
    if ngx.var.cw_ttl ~= "" or not freshness.has_validator(headers) then ngx.var.cw_life = expires - ngx.time() end
    return fits_its_key and expires or nil
end

function fetch.drop_connection_headers()
    for name in (ngx.var.upstream_http_connection or ""):lower():gmatch("[^,%s]+") do
        if name ~= "close" and name ~= "keep-alive" and name ~= "content-length" then ngx.header[name] = nil end
    end
end

function fetch.headers()
    local var, status = ngx.var, ngx.status
    if var.cw_flight == "answered" then return end
    if interim.is_out_of_step() then return interim.ask_again() end
    fetch.drop_connection_headers()
    local headers, folder, key = setmetatable(ngx.resp.get_headers(0), nil), lookup.copy()
    invalidation.apply(status, headers)

    local stale, expires = lookup.is_stale() and copies.find(folder, key), nil
    if lookup.is_stale() and FAILURES[status] then
        ngx.status = stale and freshness.may_be_stale(stale.headers, stale.expires) and SERVE_STALE or NOT_STALE
    elseif lookup.is_stale() and status == 304 then
        expires = stale and revalidate(stale, headers)
        if expires and var.cw_ttl ~= "" then var.cw_life = expires - ngx.time() end
    else
        expires = describe(status, headers, folder, key)
        -- What the origin has withdrawn, or made private, mustn't stand in later.
        if stale and not expires and (status < 400 or status == 404 or status == 410) then os.remove(stale.path) end
    end

    local is_managed = manager.is_running() and folder ~= "pins" and not var.http_x_cachewright_owner
    if is_managed and var.cw_flight == "leading" and var.cw_offer == "" then expires = nil end
    if not expires or var.cw_flight == "" then ngx.header["X-Cw-Discard"] = "1" end
    if var.cw_flight ~= "leading" then return end
    if not expires then
        var.cw_flight = ""
        flights.abandon(folder, key)
    elseif expires > ngx.time() then
        var.cw_flight = "receiving"
        flights.receiving(folder, key)
    else
        flights.dismiss(folder, key)
    end
end

local function stored_length()
    if ngx.status ~= 304 then return ngx.var.body_bytes_sent end
    local copy, file = copies.read(copies.path(lookup.copy()), true)
    local length = copy and copies.body_length(copy, file)
    if file then file:close() end
    return length
end

function fetch.finish()
    local var = ngx.var
    if var.cw_flight ~= "receiving" and var.cw_flight ~= "leading" then return end
    local folder, key = lookup.copy()
    local is_stored = var.request_completion == "OK"
    if is_stored and var.cw_flight == "receiving" then flights.land(folder, key) else flights.abandon(folder, key) end
    local length = is_stored and var.cw_offer ~= "" and stored_length()
    local served_by = (var.upstream_http_x_cachewright_from or ""):match("%-(.+)") or ""
    if length then manager.stored(var.cw_offer, length, var.cw_life, served_by, key) end
end

return fetch
