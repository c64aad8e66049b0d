-- What comes of a miss's response. The fetch server tells the location that asked what to do with the response:
--   X-Accel-Expires   the last second in which it is fresh, or 0    X-Cw-Born     when its age was 0
--   X-Cw-Discard      don't store it this time                      X-Cw-Bypass   why it may not be shared
--   X-Cw-Vary         the origin's Vary, for clients                X-Cw-As-Is    don't compress it
--   X-Accel-Redirect  look in another location                      status 503    serve the stale copy
--   X-Cw-Outcome      why it doesn't stay, for Cache-Status

local cache_lock = require "cachewright.cache_lock"
local copies = require "cachewright.copies"
local counters = require "cachewright.counters"
local fetch_limit = require "cachewright.fetch_limit"
local freshness = require "cachewright.freshness"
local interim = require "cachewright.interim"
local invalidation = require "cachewright.invalidation"
local keeping = require "cachewright.keeping"
local manager = require "cachewright.manager"
local misses = require "cachewright.misses"
local naming = require "cachewright.naming"
local origins = require "cachewright.origins"
local range_check = require "cachewright.range_check"
local redirects = require "cachewright.redirects"
local relayed_errors = require "cachewright.relayed_errors"
local sources = require "cachewright.sources"
local tables = require "cachewright.tables"
local variants = require "cachewright.variants"

local fetch = {}

local var = ngx.var
local set_of = tables.set_of
local SERVE_STALE, NOT_STALE = 503, 504
local BRIEF_SECONDS = 1  -- An error that lasts no longer isn't worth a place.
local FAILURES = set_of { 500, 502, 503, 504 }
local HEAD_REFUSALS = set_of { 403, 405, 501 }
-- A 304 can't change what describes the stored bytes, and its cookie is for one client.
local KEPT_BY_A_304 = set_of {
    "content-encoding", "content-length", "content-md5", "content-range", "etag", "transfer-encoding", "set-cookie",
}
local NOT_OF_THE_COPY = { "connection", "server", "x-cachewright-from", "x-cachewright-title", "x-cw-outcome" }
-- nginx would carry these over to the location that it is redirected to.
local CARRIED_OVER = {
    "Accept-Ranges", "Cache-Control", "Content-Disposition", "Content-Type", "Expires", "Set-Cookie",
}

-- Returns as freshness.judge does, and notes when the manager is to give the copy up.
local function lifetime(miss, status, headers)
    if miss.has_body and not miss.lock then return nil, "ambiguous" end
    if naming.is_for_one_url(miss.host, miss.name, status, headers) then return nil, "token" end
    local rule = naming.rule_for(miss.host, miss.name.path)
    local born, expires = freshness.judge(status, headers, {
        rule_ttl = rule and rule.ttl,
        default_ttl = miss.host.default_ttl,
        is_playlist = naming.is_playlist(miss.name.path),
        began = math.floor(ngx.req.start_time()),
        left = not sources.is_origin(miss) and tonumber(var.upstream_http_x_accel_expires) or nil,
    })
    -- Without a rule's TTL, a copy that can be revalidated is worth keeping when it is stale.
    if born and (rule and rule.ttl or not freshness.has_validator(headers)) then miss.expires = expires end
    return born, expires
end

-- Writes the verdict into `target`, which is the response's headers or a stored copy's.
local function stamp(target, miss, headers, born, expires)
    local control = (tables.joined(headers["cache-control"]) or ""):lower()
    if headers.vary then target["x-cw-vary"] = tables.joined(headers.vary) end
    if control:find("no-transform", 1, true) then target["x-cw-as-is"] = "1" end
    target["x-accel-expires"] = born and "@" .. expires - 1 or "0"
    if not born then return end
    target["x-cw-born"] = born .. (target == ngx.header and copies.ROOM_FOR_UPDATES or "")
    target["x-cw-fetch"] = miss.lock and miss.lock.id or headers["x-cw-fetch"]
    if headers.age then target.age = nil end
end

-- Returns whether the headers fit. An earlier release left less room, and a copy can do without its fetch's id.
local function rewrite(copy, headers)
    if copies.rewrite_headers(copy, headers, "x-cw-born") then return true end
    headers["x-cw-fetch"] = nil
    return copies.rewrite_headers(copy, headers, "x-cw-born")
end

local function remove(miss, copy)
    if os.remove(copy.path) then manager.gone(miss.key) end
end

-- Renews a copy by a 304. Returns when it is stale again, or nil if it is gone.
local function revalidate(miss, copy, update)
    local headers = {}
    for name, value in pairs(copy.headers) do headers[name] = value end
    headers.vary = headers["x-cw-vary"] or headers.vary
    local varied_with = variants.names_in(headers.vary)
    headers.date = ngx.http_time(ngx.time())
    headers.age = nil
    headers["x-cw-as-is"] = nil
    for name, value in pairs(update) do
        if not KEPT_BY_A_304[name] then headers[name] = value end
    end
    for _, name in ipairs(NOT_OF_THE_COPY) do headers[name] = nil end
    local born, expires = lifetime(miss, copy.status, headers)
    local is_same_variant = variants.names_in(headers.vary) == varied_with
    stamp(headers, miss, headers, born, expires)
    headers.vary = varied_with and copy.headers.vary
    ngx.header["Vary"] = nil
    ngx.header["X-Accel-Expires"] = headers["x-accel-expires"]
    if born and is_same_variant and rewrite(copy, headers) then return expires end
    remove(miss, copy)
end

-- Once a response has begun with another slice, it can only be cut short.
local function look_elsewhere(miss, location)
    for _, name in ipairs(CARRIED_OVER) do ngx.header[name] = nil end
    if miss.first_version then
        ngx.status = ngx.HTTP_BAD_GATEWAY
    else
        ngx.header["X-Accel-Redirect"] = "/.cachewright/" .. location
    end
end

-- Returns whether the response is the variant that its key names.
local function mark_variant(miss, headers)
    local names = variants.names_in(headers.vary)
    if not names then return true end
    ngx.header["Vary"] = names  -- The agent reads this: a pin is one file.
    if miss.is_pin or not miss.lock then return false end
    local key = miss.name.url .. miss.name.variant
    return variants.mark(headers, names, key, miss.file_key:sub(#key + 1))
end

local function fits_its_key(miss, status)
    if miss.is_pin then return status == 200 end
    if miss.first_version or miss.location == "part" then return status == 206 end
    if miss.slice_at then return status == 206 or status >= 300 and status ~= 304 end
    return status ~= 206 and status ~= 304
end

-- Judges a new response. Returns when it is stale, or nil if it won't be stored.
local function judge(miss, status, headers)
    local born, expires = lifetime(miss, status, headers)
    local is_head_refused = miss.is_head and miss.location == "whole" and HEAD_REFUSALS[status]
    local location = is_head_refused and sources.is_origin(miss) and "sliced"
        or range_check.where_else(miss, status, headers, born ~= nil)
    if location then return look_elsewhere(miss, location) end
    stamp(ngx.header, miss, headers, born, expires)
    if headers.vary then ngx.header["Vary"] = nil end
    if not born then
        miss.why_unkept = status >= 400 and "status" or expires
        if status == 200 or status == 206 then ngx.header["X-Cw-Bypass"] = expires end
        return nil
    end
    miss.is_brief = status >= 400 and expires <= ngx.time() + BRIEF_SECONDS
    miss.is_complete_part = miss.location == "part" and range_check.is_complete(headers)
    return fits_its_key(miss, ngx.status) and mark_variant(miss, headers) and expires or nil
end

-- A copy that is only being checked for growth is still fresh by its header.
local function may_stand_in(miss, copy)
    local is_fresh = copy.expires > ngx.time() and not invalidation.last_change(miss.name.url)
    return is_fresh or freshness.may_be_stale(copy.headers, copy.expires)
end

-- Returns the status with which the origin's failure to renew a copy is answered.
local function status_of_failure(miss, stale)
    return stale and may_stand_in(miss, stale) and SERVE_STALE or NOT_STALE
end

-- Judges the response to a request for a stale copy. Returns as `judge` does.
local function judge_renewal(miss, status, headers)
    local stale = copies.find(miss.zone, miss.key)
    if FAILURES[status] then
        ngx.status = status_of_failure(miss, stale)
        return nil
    end
    if status == 304 then return stale and revalidate(miss, stale, headers) end
    local expires = judge(miss, status, headers)
    -- What the origin has withdrawn, or made private, mustn't stand in later.
    if stale and (status < 400 and not expires or status == 404 or status == 410) then remove(miss, stale) end
    return expires
end

-- Tells the requests that wait for this one whether to go on waiting.
local function update_lock(miss, headers, expires)
    local length = tonumber(headers["content-length"])
    if not expires then
        -- The next request may well get the file, and then one fetch will do for the rest.
        local is_passing_fault = ngx.status >= 400 and ngx.status ~= 404 and ngx.status ~= 410
        if is_passing_fault then cache_lock.set_outcome(miss.lock, "failed") end
        cache_lock.release(miss.lock)
        miss.lock = nil
    elseif cache_lock.is_cancelled(miss.lock) then
        miss.why_unkept = "purged"
        miss.lock = nil
    elseif keeping.begin(miss, length) then
        miss.received = not length and ngx.status ~= 304 and ngx.status ~= 204 and 0 or nil
        cache_lock.set_state(miss.lock, expires > ngx.time() and "receiving" or "unusable")
    else
        cache_lock.set_state(miss.lock, "passing")
    end
end

function fetch.drop_connection_headers()
    local connection = var.upstream_http_connection
    if not connection or connection == "keep-alive" then return end
    for name in connection:lower():gmatch("[^,%s]+") do
        if name ~= "close" and name ~= "keep-alive" and name ~= "content-length" then ngx.header[name] = nil end
    end
end

local function count_origins_response(miss)
    local has_answered = (var.upstream_header_time or ""):find("%d$")
    local class = has_answered and math.floor(ngx.status / 100) .. "xx" or "none"
    counters.count_fetch(miss.host, class, has_answered and ngx.now() - miss.asked_at)
end

local function why_not_kept(miss)
    if miss.is_purging then return "purged" end
    local why_not_shared = (not miss.zone or miss.has_body) and naming.why_not_shared(miss.host, miss.name)
    if why_not_shared or miss.why_unkept or miss.lock then return why_not_shared or miss.why_unkept end
    if miss.is_head then return "head" end
    if miss.owner then return "other-server" end
    return not miss.zone and (var.http_range and "range" or "disk") or "unshared"
end

-- Notes why the response doesn't stay, unless it does or the request is to look elsewhere.
local function note_outcome(miss)
    if ngx.header["X-Accel-Redirect"] then return end
    local reason = why_not_kept(miss)
    if reason then ngx.header["X-Cw-Outcome"] = reason end
    local is_of_a_get = ngx.req.get_method() == "GET" and not miss.is_pin
    if is_of_a_get then counters.note_unstored(miss, reason or miss.offer and "offered") end
end

-- Answers a miss whose origin has too many hanging already.
function fetch.refuse(miss)
    counters.count_fetch(miss.host, "capped")
    ngx.header["X-Cw-Outcome"] = "capped"
    ngx.header["Retry-After"] = "1"
    local status = miss.is_stale and status_of_failure(miss, copies.find(miss.zone, miss.key))
    return ngx.exit(status or ngx.HTTP_SERVICE_UNAVAILABLE)
end

function fetch.headers()
    local miss = misses.current()
    if not (miss and miss.source) then return end
    if interim.is_out_of_step(miss) then
        interim.note(miss)
        return origins.ask_through_tunnel(miss)
    end
    if sources.is_origin(miss) then
        count_origins_response(miss)
        origins.finish(miss)
        if origins.is_no_object(miss) then return ngx.exit(ngx.HTTP_FORBIDDEN) end
        if redirects.take(miss) then return origins.ask_through_tunnel(miss) end
    end
    fetch.drop_connection_headers()
    relayed_errors.receive(miss)
    local headers = setmetatable(ngx.resp.get_headers(0), nil)
    invalidation.apply(miss, ngx.status, headers)
    if miss.location == "post" and miss.zone and invalidation.is_replacement(miss, ngx.status, headers) then
        miss.lock = cache_lock.acquire(miss.zone, miss.key)
        miss.offer = "renewed"
    end
    local expires = (miss.is_stale and judge_renewal or judge)(miss, ngx.status, headers)
    if miss.lock then update_lock(miss, headers, expires) end
    local is_stored = miss.lock and miss.lock.state ~= "passing"
    if not is_stored then ngx.header["X-Cw-Discard"] = "1" end
    -- What isn't stored goes at its viewer's pace, and ends when that leaves.
    if is_stored then fetch_limit.hear(miss) else fetch_limit.leave(miss) end
    note_outcome(miss)
end

-- Counts a body that came with no length, for those who read along.
function fetch.body()
    local miss = misses.current()
    if not miss then return end
    fetch_limit.hear(miss)
    if not miss.received then return end
    miss.received = miss.received + #ngx.arg[1]
    miss.has_ended = ngx.arg[2]
    keeping.grow(miss)
end

-- Returns the length of the body that nginx has stored, or nil if it was cut short.
local function stored_length(miss)
    if miss.received then return miss.has_ended and miss.received or nil end
    if ngx.status == 304 then
        local copy = copies.read(copies.path(miss.zone, miss.key), true)
        local length = copy and copies.body_length(copy)
        if copy then copy.file:close() end
        return length
    end
    local sent = tonumber(var.body_bytes_sent)
    return sent == (tonumber(var.sent_http_content_length) or 0) and sent or nil
end

-- Ends the miss, and lets go of its lock.
function fetch.finish()
    local miss = misses.current()
    misses.forget()
    if not miss then return end
    fetch_limit.leave(miss)
    if miss.source and ngx.status < 500 and var.request_completion == "OK" then fetch_limit.note_answer(miss) end
    local lock = miss.lock
    if not lock then return end
    if lock.state == "passing" then return cache_lock.release(lock) end
    local was_usable = lock.state == "receiving"
    local length = (was_usable or lock.state == "unusable") and stored_length(miss)
    if not length or miss.received then cache_lock.set_outcome(lock, length or "failed") end
    if length and was_usable then cache_lock.set_state(lock, "stored") else cache_lock.release(lock) end
    if length then keeping.settle(miss, length) else keeping.abandon(miss) end
end

return fetch
