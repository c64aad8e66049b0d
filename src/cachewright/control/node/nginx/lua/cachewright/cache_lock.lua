-- The cache lock. Of the requests that miss one copy at once, the first takes it and fetches; crowd.lua has the others
-- read along. nginx's own lock wakes them twice a second, only at the end, and one at a time if nothing was stored.
--
-- A lock's `id` is in the header of the copy that it stores. Its `state` is one of:
--   asking     no response has begun             relayed      likewise, and it has asked a relay
--   receiving  nginx is writing the body         stored       nginx is moving the file into place
--   unusable   nginx is writing a body of which each use needs the origin's word
--   passing    the body isn't being stored
-- A file that the manager hasn't been told of is listed beside the locks as `lingering`, so that a purge finds it.

local ffi = require "ffi"
local log = require "cachewright.log"

local cache_lock = {}

ffi.cdef "int kill(int pid, int signal);"

local locks = ngx.shared.cachewright_fetches
local notes = ngx.shared.cachewright_notes
local MOVING_SECONDS = 0.25
local OUTCOME_SECONDS = 3600  -- A reader that waits for its slow viewer looks only now and then.

local function name_of(zone, key)
    return zone .. " " .. key
end

local id_stem = nil
local ids_made = 0

local function new_id()
    id_stem = id_stem or ngx.var.request_id:sub(1, 8)  -- Not before nginx has forked its workers.
    ids_made = ids_made + 1
    return ("%s%x."):format(id_stem, ids_made)
end

local function text_of(lock)
    return ("%s %s %d %d"):format(lock.id, lock.state, 1000 * ngx.now(), ngx.worker.pid())
end

function cache_lock.is_worker_alive(lock)
    return ffi.C.kill(lock.pid, 0) == 0
end

local function read(name)
    local text = locks:get(name)
    if not text then return nil end
    local id, state, since, pid = text:match("^(%S+) (%S+) (%S+) (%S+)")
    local lock = { name = name, id = id, state = state, since = since / 1000, pid = tonumber(pid) }
    if cache_lock.is_worker_alive(lock) then return lock end
    locks:delete(name)
end

-- Returns a copy's lock as it is now, or nil.
function cache_lock.find(zone, key)
    return read(name_of(zone, key))
end

-- Returns the lock, unless another request has it.
function cache_lock.acquire(zone, key)
    local lock = { name = name_of(zone, key), id = new_id(), state = "asking" }
    local is_acquired, why_not = locks:add(lock.name, text_of(lock))
    if why_not and why_not ~= "exists" then log.failure("a miss isn't stored: no cache lock", why_not) end
    return is_acquired and lock or nil
end

-- Returns the lock, even if another request has it.
function cache_lock.take_over(zone, key)
    locks:delete(name_of(zone, key))
    return cache_lock.acquire(zone, key)
end

-- Whether it is still held by the request that took it.
local function is_held(lock)
    return (locks:get(lock.name) or ""):sub(1, #lock.id) == lock.id
end

function cache_lock.set_state(lock, state)
    lock.state = state
    if is_held(lock) then locks:set(lock.name, text_of(lock), state == "stored" and MOVING_SECONDS or 0) end
end

function cache_lock.release(lock)
    if is_held(lock) then locks:delete(lock.name) end
end

-- Tells the readers how the fetch ended: with the length of its body, or "failed".
function cache_lock.set_outcome(lock, outcome)
    notes:set("outcome " .. lock.id, outcome, OUTCOME_SECONDS)
end

function cache_lock.outcome(lock)
    return notes:get("outcome " .. lock.id)
end

-- Takes a lock from its request, whose response is then out of date and mustn't be kept.
function cache_lock.cancel(lock)
    notes:set("cancelled " .. lock.id, true, OUTCOME_SECONDS)
    if lock.state == "asking" or lock.state == "relayed" then cache_lock.set_outcome(lock, "failed") end
    cache_lock.release(lock)
end

function cache_lock.is_cancelled(lock)
    return notes:get("cancelled " .. lock.id) ~= nil
end

function cache_lock.linger(lock, seconds)
    locks:set("lingering:" .. lock.name, text_of { id = lock.id, state = "lingering" }, 2 * seconds)
end

-- Lists every lock, each with its `zone` and `key`.
function cache_lock.all()
    local found = {}
    for _, name in ipairs(locks:get_keys(0)) do
        local lock = read(name)
        if lock then
            lock.zone, lock.key = name:gsub("^lingering:", ""):match("^(%S+) (.*)")
            found[#found + 1] = lock
        end
    end
    return found
end

return cache_lock
