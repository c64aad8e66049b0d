-- Answering a miss from the file that nginx is writing for another request, as its bytes come.

local cache_lock = require "cachewright.cache_lock"
local copies = require "cachewright.copies"
local deployment = require "cachewright.deployment"
local set_of = require("cachewright.tables").set_of

local crowd = {}

local var = ngx.var
local notes = ngx.shared.cachewright_notes
local CHUNK = 128 * 1024
local FIRST_PAUSE, LONGEST_PAUSE = 0.002, 0.02
local TURN_PAUSE = 0.001  -- Or a few fast viewers would keep the worker from those who are still arriving.
local SEARCH_INTERVAL, SEARCH_SECONDS = 0.01, 1
local RELAY_PATIENCE = 1
local LONGEST_SILENCE = 300  -- The fetch itself gives up long before.
local RATE_KNOWN_AFTER, RANGE_PATIENCE = 0.2, 1
local CROWDED_SECONDS = 30
local LARGEST_UNBUFFERED = 4 * 1024 * 1024
local OF_THE_CONNECTION = set_of { "connection", "transfer-encoding", "server", "content-length" }

-- Sleeps, and returns the next pause.
local function wait(pause)
    ngx.sleep(pause)
    return math.min(pause * 1.2, LONGEST_PAUSE)
end

-- Whether requests have lately waited for this file, or for any part of it.
function crowd.is_waiting_for(miss)
    return notes:get("crowd " .. miss.file_key) ~= nil
end

local function open_own(lock, path)
    local copy = path and copies.read(path, true)
    if copy and copy.headers["x-cw-fetch"] == lock.id then
        copy.lock = lock
        return copy
    end
    if copy then copy.file:close() end
end

-- Listing a folder is slow, so one request does it for all, and not for a body that comes at once.
local function open_unfinished(lock, path)
    local known = notes:get("file " .. lock.id)
    if known then return open_own(lock, known) end
    local is_due = ngx.now() >= lock.since + SEARCH_INTERVAL and notes:add("search " .. lock.id, true, SEARCH_INTERVAL)
    for _, unfinished in ipairs(is_due and copies.unfinished(path) or {}) do
        local copy = open_own(lock, unfinished)
        if copy then
            notes:set("file " .. lock.id, unfinished, CROWDED_SECONDS)
            return copy
        end
    end
end

-- Waits for the request that has a copy's lock. Returns that copy, open and perhaps unfinished. Or else nil, and
-- whether it is worth taking turns again: it isn't for a response that can't be shared.
function crowd.await_copy(miss, zone, key)
    local lock = cache_lock.find(zone, key)
    if not lock then return nil, true end
    local path = copies.path(zone, key)
    local arrived = ngx.now()
    local was_stored = lock.state == "stored"
    local pause = FIRST_PAUSE
    while true do
        notes:set("crowd " .. miss.file_key, true, CROWDED_SECONDS)
        local now = cache_lock.find(zone, key)
        local is_held = now and now.id == lock.id
        if is_held then lock = now end
        if lock.state == "unusable" then return nil, false end
        if lock.state == "passing" then
            cache_lock.release(lock)
            return nil, true
        end
        local copy = open_own(lock, path) or is_held and lock.state == "receiving" and open_unfinished(lock, path)
        local is_stale = copy and copy.expires <= (was_stored and arrived or tonumber(copy.headers["x-cw-born"]))
        if copy and not is_stale then return copy end
        if copy then copy.file:close() end
        -- A purge may have taken its file.
        local patience = lock.state == "receiving" and SEARCH_SECONDS or LONGEST_SILENCE
        local is_lost = ngx.now() > math.max(lock.since, arrived) + patience
        if is_lost or is_stale then cache_lock.release(lock) end
        if is_stale then return nil, was_stored end
        if is_lost or not is_held then
            return nil, is_lost or lock.state == "stored" or cache_lock.outcome(lock) == "failed"
        end
        -- Two caches could each be the other's relay.
        local may_wait_for_itself = lock.state == "relayed" and not miss.is_own
        if may_wait_for_itself and ngx.now() > arrived + RELAY_PATIENCE then return nil, false end
        pause = wait(pause)
    end
end

-- Waits for a byte of an unfinished copy, if at the rate so far it comes within a second. Returns whether it has.
function crowd.await_byte(copy, offset)
    local deadline = ngx.now() + RANGE_PATIENCE
    local pause = FIRST_PAUSE
    while true do
        local written = copies.body_length(copy)
        if written >= offset then return true end
        local elapsed = ngx.now() - copy.lock.since
        local is_far = elapsed > RATE_KNOWN_AFTER and offset - written > written / elapsed * RANGE_PATIENCE
        if is_far or ngx.now() > deadline then return false end
        pause = wait(pause)
    end
end

-- Sends `count` bytes from `first` on, or with no count all that come. Returns whether they all went.
local function send_body(copy, first, count)
    local sent = 0
    local pause = FIRST_PAUSE
    local last_sent_at = ngx.now()
    local outcome = nil
    copy.file:seek("set", copy.record.body_start + first)
    while sent ~= count do
        local chunk = copy.file:read(math.min(CHUNK, (count or math.huge) - sent))
        if chunk then
            if not (ngx.print(chunk) and ngx.flush(true)) then return false end
            sent = sent + #chunk
            pause = FIRST_PAUSE
            last_sent_at = ngx.now()
            if #chunk == CHUNK then ngx.sleep(TURN_PAUSE) end
        elseif not copy.lock or outcome == "failed" or ngx.now() > last_sent_at + LONGEST_SILENCE then
            return false
        else
            pause = wait(pause)
            outcome = cache_lock.outcome(copy.lock) or not cache_lock.is_worker_alive(copy.lock) and "failed"
            count = count or tonumber(outcome)
        end
    end
    return true
end

local function is_askers_version(copy)
    local etag = var.http_if_none_match
    local modified = var.http_if_modified_since
    return (etag or modified) and etag == copy.headers.etag and modified == copy.headers["last-modified"]
end

-- Answers a miss from an open copy: all of it, or the `first` and the `count` of bytes that make a 206.
-- The answer is stored if the miss has a lock.
function crowd.answer(miss, copy, first, count)
    for name, value in pairs(copy.headers) do
        if not OF_THE_CONNECTION[name] then ngx.header[copy.spelling[name] or name] = value end
    end
    if not miss.lock then ngx.header["X-Cw-Discard"] = "1" end
    ngx.header["Cache-Status"] = nil
    ngx.header["X-Cw-Outcome"] = "collapsed"
    ngx.header["X-Cachewright-From"] = (miss.is_pin and "pin-" or "reactive-") .. deployment.site
    if not first and is_askers_version(copy) then
        copy.file:close()
        ngx.status = ngx.HTTP_NOT_MODIFIED
        return ngx.send_headers()
    end
    local is_finished = copy.path == copies.path(miss.zone, miss.key)
    count = count or tonumber(copy.headers["content-length"]) or is_finished and copies.body_length(copy) or nil
    ngx.status = first and 206 or copy.status
    ngx.header["Content-Length"] = count and ("%.0f"):format(count)
    -- Buffers would hold back the first bytes of a slow, small body. A large one goes faster with them.
    if count and count <= LARGEST_UNBUFFERED and not miss.lock then ngx.header["X-Accel-Buffering"] = "no" end
    ngx.send_headers()
    ngx.flush()
    local is_sent = send_body(copy, first or 0, count)
    copy.file:close()
    if not is_sent then return ngx.exit(ngx.ERROR) end
end

return crowd
