-- Request collapsing. Of the requests that miss one copy at once, the first fetches and stores it, and the others wait
-- for that. nginx's own lock wakes them twice a second, and one at a time if the response couldn't be stored.

local copies = require "cachewright.copies"

local flights = {}

local shared = ngx.shared.cachewright_flights
-- The value for a flight is the time until which others wait for it; LANDED while nginx moves the file into place.
local LANDED = 0
local HEADER_WAIT, BODY_WAIT, LANDING = 30, 5, 0.25
local LONGEST_FLIGHT = 600  -- In case its worker dies.
local FIRST_PAUSE, LONGEST_PAUSE = 0.002, 0.05

local function name_of(folder, key)
    return folder .. " " .. key
end

-- Returns whether this request leads; and if not, the copy that another fetched for it, if there is one.
function flights.join(folder, key, may_wait)
    local name, arrived, pause, has_waited = name_of(folder, key), ngx.time(), FIRST_PAUSE, false
    while true do
        if not has_waited then
            local leads, why_not = shared:add(name, ngx.now() + HEADER_WAIT, LONGEST_FLIGHT)
            if why_not ~= "exists" then return leads end
        end
        local deadline = shared:get(name)
        if deadline == LANDED or not deadline then
            local copy = copies.find(folder, key)
            if copy and copy.expires > arrived then return false, copy end
            if not deadline and has_waited then return false end
            if copy and not has_waited then shared:delete(name) end  -- It has landed, and is stale again.
        elseif deadline < ngx.now() or not may_wait then
            return false
        else
            has_waited = true
        end
        ngx.sleep(pause)
        pause = math.min(pause * 1.2, LONGEST_PAUSE)
    end
end

-- The leader has a response that the others can use.
function flights.receiving(folder, key)
    shared:set(name_of(folder, key), ngx.now() + BODY_WAIT, LONGEST_FLIGHT)
end

-- The leader has one that it stores but the others can't use, since each use needs the origin's word.
function flights.dismiss(folder, key)
    shared:set(name_of(folder, key), ngx.now() - 1, LONGEST_FLIGHT)
end

function flights.land(folder, key)
    shared:set(name_of(folder, key), LANDED, LANDING)
end

function flights.abandon(folder, key)
    shared:delete(name_of(folder, key))
end

-- For the agent, which holds a purge open while a fetch that began before it could still be stored.
function flights.list()
    for _, name in ipairs(shared:get_keys(0)) do ngx.say(name:match(" (.*)")) end
end

return flights
