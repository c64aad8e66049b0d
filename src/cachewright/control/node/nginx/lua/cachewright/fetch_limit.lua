-- Keeps an origin that hangs from using up the connections that other tenants need. A miss holds up to four, and holds
-- them after its viewer has left, since its response may yet be stored. Each worker counts its own.

local deployment = require "cachewright.deployment"

local fetch_limit = {}

local OVERDUE_SECONDS = 2.5  -- Longer than a cache that is frozen is waited for.
local MOST_OVERDUE = 64
local SECONDS_BETWEEN_COUNTS, SECONDS_BETWEEN_TRIALS = 0.1, 0.5
local MOST_WAITING = deployment.connections / 5

local by_host = {}
local all_waiting = 0

local function origin_of(host)
    local origin = by_host[host.name] or { heard = {}, waiting = 0, counted_at = 0, answered_at = 0, tried_at = 0 }
    by_host[host.name] = origin
    return origin
end

local function overdue_fetches(origin)
    if ngx.now() < origin.counted_at + SECONDS_BETWEEN_COUNTS then return origin.overdue end
    origin.counted_at = ngx.now()
    origin.overdue = 0
    for miss, heard_at in pairs(origin.heard) do
        if miss.source and ngx.now() > heard_at + OVERDUE_SECONDS then origin.overdue = origin.overdue + 1 end
    end
    return origin.overdue
end

local function is_capped(origin)
    local overdue = origin.waiting >= MOST_OVERDUE and overdue_fetches(origin) or 0
    -- An origin may have as many as are still free, so however many hang, some are left.
    if overdue > 0 and origin.waiting >= MOST_WAITING - all_waiting then return true end
    if overdue < MOST_OVERDUE or ngx.now() < origin.answered_at + OVERDUE_SECONDS then return false end
    if ngx.now() < origin.tried_at + SECONDS_BETWEEN_TRIALS then return true end
    origin.tried_at = ngx.now()  -- It may be back.
    return false
end

-- Returns whether the miss may go on. If so, it counts until it `leaves`.
function fetch_limit.enter(miss)
    local origin = origin_of(miss.host)
    if is_capped(origin) then return false end
    origin.heard[miss] = ngx.now()
    origin.waiting = origin.waiting + 1
    all_waiting = all_waiting + 1
    return true
end

-- Notes that some of a miss's response has come.
function fetch_limit.hear(miss)
    local origin = by_host[miss.host.name]
    if origin.heard[miss] then origin.heard[miss] = ngx.now() end
end

-- Notes that a whole response has come.
function fetch_limit.note_answer(miss)
    by_host[miss.host.name].answered_at = ngx.now()
end

function fetch_limit.leave(miss)
    local origin = by_host[miss.host.name]
    if not origin.heard[miss] then return end
    origin.heard[miss] = nil
    origin.waiting = origin.waiting - 1
    all_waiting = all_waiting - 1
end

return fetch_limit
