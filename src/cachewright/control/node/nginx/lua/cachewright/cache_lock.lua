-- The cache lock. Of the requests that miss one copy at once, the first fetches and stores it, and the others wait
-- for that. nginx's own lock wakes them twice a second, and one at a time if the response couldn't be stored.

local copies = require "cachewright.copies"
local log = require "cachewright.log"

local cache_lock = {}

local shared = ngx.shared.cachewright_locks
-- A lock's value is the time until which others wait for it; RELEASED while nginx moves the file into place.
local RELEASED = 0
local HEADER_WAIT, BODY_WAIT, MOVING_WAIT = 30, 5, 0.25
local LONGEST_HELD = 600  -- In case its worker dies.
local FIRST_PAUSE, LONGEST_PAUSE = 0.002, 0.05

local function name_of(folder, key)
    return folder .. " " .. key
end

-- Returns whether this request has the lock; and if not, the copy that another fetched for it, if there is one.
function cache_lock.acquire(folder, key, may_wait)
    local name = name_of(folder, key)
    local arrived = ngx.time()
    local pause = FIRST_PAUSE
    local has_waited = false
    while true do
        if not has_waited then
            local is_acquired, why_not = shared:add(name, ngx.now() + HEADER_WAIT, LONGEST_HELD)
            if why_not and why_not ~= "exists" then log.failure("a miss isn't stored: no cache lock", why_not) end
            if why_not ~= "exists" then return is_acquired end
        end
        local deadline = shared:get(name)
        if deadline == RELEASED or not deadline then
            local copy = copies.find(folder, key)
            if copy and copy.expires > arrived then return false, copy end
            if not deadline and has_waited then return false end
            if copy and not has_waited then shared:delete(name) end  -- It was stored, and is stale again.
        elseif deadline < ngx.now() or not may_wait then
            return false
        else
            has_waited = true
        end
        ngx.sleep(pause)
        pause = math.min(pause * 1.2, LONGEST_PAUSE)
    end
end

-- Keeps the others waiting, for a response that they can use.
function cache_lock.mark_receiving(folder, key)
    shared:set(name_of(folder, key), ngx.now() + BODY_WAIT, LONGEST_HELD)
end

-- Lets the others go on, for one that is stored but of no use to them, since each use needs the origin's word.
function cache_lock.mark_uncacheable(folder, key)
    shared:set(name_of(folder, key), ngx.now() - 1, LONGEST_HELD)
end

function cache_lock.release(folder, key)
    shared:set(name_of(folder, key), RELEASED, MOVING_WAIT)
end

function cache_lock.abandon(folder, key)
    shared:delete(name_of(folder, key))
end

-- Lists the keys for the agent, which holds a purge open while a fetch that began before it could still be stored.
function cache_lock.list()
    for _, name in ipairs(shared:get_keys(0)) do ngx.say(name:match(" (.*)")) end
end

return cache_lock
