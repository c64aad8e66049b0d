-- What becomes of a file that nginx has stored. One that has no place here was stored only for a crowd to read.

local cache_lock = require "cachewright.cache_lock"
local copies = require "cachewright.copies"
local crowd = require "cachewright.crowd"
local deployment = require "cachewright.deployment"
local log = require "cachewright.log"
local manager = require "cachewright.manager"
local slices = require "cachewright.slices"

local keeping = {}

local FIRST_PAUSE, LONGEST_PAUSE = 0.001, 5
-- A crowd has a whole file open within a moment, but its slower viewers come to a slice much later.
local SECONDS_FOR_A_CROWD, SECONDS_FOR_A_CROWDS_SLICE = 1, 30
local SMALL_FILE, SPECULATIVE_FILES_A_SECOND = 4 * 1024 * 1024, 20

local budget, budget_second  -- Each worker has its own.

local function is_managed(miss)
    return manager.is_running() and miss.folder ~= "pins" and miss.folder ~= deployment.hot.folder
end

local function has_place(miss)
    if miss.location == "part" then return miss.is_complete_part end
    if miss.folder == deployment.hot.folder then return miss.owner ~= nil end
    return not is_managed(miss) or miss.offer ~= nil
end

-- Viewers of a long file can be many slices apart, and then never wait for each other.
local function is_of_a_download(miss, length)
    return miss.is_download and (miss.slice_at > 0 or length == deployment.slice)
end

local function is_within_budget()
    if budget_second ~= ngx.time() then
        budget_second = ngx.time()
        budget = SPECULATIVE_FILES_A_SECOND
    end
    budget = budget - 1
    return budget >= 0
end

-- A file with no place is stored for those who wait for it, or may yet come. For a small one, that would slow a busy
-- cache more than it saves, so there the second request is the first to store it.
function keeping.is_worth_storing(miss, length)
    local is_small = length and length <= SMALL_FILE and not is_of_a_download(miss, length)
    return has_place(miss) or not is_small or crowd.is_waiting_for(miss) or is_within_budget()
end

local function after(delay, step)
    local is_set, why_not = ngx.timer.at(ngx.worker.exiting() and 0 or delay, step)
    if not is_set then log.failure("a stored file isn't seen to", why_not) end
end

-- Calls `step` with the copy, once nginx has moved it into place.
local function when_in_place(miss, pause, step)
    after(pause, function(is_exiting)
        local copy = copies.read(copies.path(miss.folder, miss.key))
        if copy and copy.headers["x-cw-fetch"] == miss.lock.id then return step(copy) end
        if pause < LONGEST_PAUSE and not (is_exiting or ngx.worker.exiting()) then
            when_in_place(miss, 2 * pause, step)
        end
    end)
end

local function remove(miss, length)
    local seconds = miss.slice_at and SECONDS_FOR_A_CROWDS_SLICE or SECONDS_FOR_A_CROWD
    local lingers = is_of_a_download(miss, length) or crowd.is_waiting_for(miss) and miss.location ~= "part"
    when_in_place(miss, lingers and seconds or FIRST_PAUSE, function(copy)
        -- nginx evicts from this zone, and would log each file that it doesn't find.
        if miss.folder == deployment.hot.folder then copies.void(copy) else os.remove(copy.path) end
        cache_lock.release(miss.lock)
    end)
end

-- nginx cuts ranges only from a copy that states its length.
local function state_length(miss, length)
    when_in_place(miss, FIRST_PAUSE, function(copy)
        copy.headers["transfer-encoding"] = nil
        copy.headers["content-length"] = ("%.0f"):format(length)
        copy.spelling["content-length"] = "Content-Length"
        copies.rewrite_headers(copy, copy.headers, "x-cw-born")
    end)
end

-- The manager may remove the file at once, so a crowd is given time to open it.
local function offer(miss, length)
    local served_by = (ngx.var.upstream_http_x_cachewright_from or ""):match("%-(.+)") or ""
    local function tell()
        manager.stored(miss.offer, length, miss.expires and miss.expires - ngx.time() or "", served_by, miss.key)
    end
    if crowd.is_waiting_for(miss) then return after(SECONDS_FOR_A_CROWD, tell) end
    return tell()
end

-- Keeps or removes the file of a miss that has ended well. `length` is its body's.
function keeping.settle(miss, length)
    if not has_place(miss) then return remove(miss, length) end
    local is_whole = miss.key == miss.file_key and ngx.status == ngx.HTTP_OK
    if is_whole and miss.received then state_length(miss, length) end
    if is_whole then slices.remove_beside_whole(miss.folder, miss.key, length) end
    if is_managed(miss) then offer(miss, length) end
end

return keeping
