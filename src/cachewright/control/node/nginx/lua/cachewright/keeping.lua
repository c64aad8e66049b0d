-- Whether a response that may be shared is written to the disk, and what then becomes of its file. One that has no
-- place here is written only for a crowd to read. The reasons are explained in node/agent/lookups.py.

local cache_lock = require "cachewright.cache_lock"
local copies = require "cachewright.copies"
local crowd = require "cachewright.crowd"
local deployment = require "cachewright.deployment"
local log = require "cachewright.log"
local manager = require "cachewright.manager"
local slices = require "cachewright.slices"
local space = require "cachewright.space"
local zones = require "cachewright.zones"

local keeping = {}

local FIRST_PAUSE, LONGEST_PAUSE = 0.001, 5
-- A crowd has a whole file open within a moment, but its slower viewers come to a slice much later.
local SECONDS_FOR_A_CROWD, SECONDS_FOR_A_CROWDS_SLICE = 1, 30
local SMALL_FILE, SPECULATIVE_FILES_A_SECOND = 4 * 1024 * 1024, 20
local STEP_OF_UNKNOWN_LENGTH = 256 * 1024

-- Each worker has its own of these.
local guesses_left, guessing_second
local extra_bytes = 0  -- Of the files for crowds that their pools had no room for.
local lingering_extras = {}  -- Their misses, once they have ended.

local function is_indexed(miss)
    return manager.is_running() and not miss.is_pin
end

local function pool_of(miss)
    return miss.is_hot and deployment.hot_pool or miss.host.pool
end

local function why_no_place(miss, bytes)
    if miss.is_pin then return nil end
    if miss.is_brief then return "error" end
    if miss.location == "part" then return not miss.is_complete_part and "range" or nil end
    if miss.is_hot and not miss.owner then return "no-pool" end
    if manager.is_cooperating() and not (miss.offer or miss.is_hot) then return "declined" end
    return is_indexed(miss) and bytes > deployment.pools[pool_of(miss)] and "too-large" or nil
end

-- Viewers of a long file can be many slices apart, and then never wait for each other.
local function is_of_a_download(miss, length)
    return miss.is_download and (miss.slice_at > 0 or length == deployment.slice)
end

-- Whether to write a file for a crowd that may yet come. For a small one, that would slow a busy cache more than it
-- saves, so there the second request is the first to store it.
local function is_worth_a_guess(miss, length)
    if not length or length > SMALL_FILE or is_of_a_download(miss, length) then return true end
    if guessing_second ~= ngx.time() then
        guessing_second = ngx.time()
        guesses_left = SPECULATIVE_FILES_A_SECOND
    end
    guesses_left = guesses_left - 1
    return guesses_left >= 0
end

local function reserve(miss, bytes)
    miss.reservation = space.reserve(pool_of(miss), miss.zone, bytes)
    return true
end

local function release(miss, is_kept)
    extra_bytes = extra_bytes - (miss.extra_bytes or 0)
    miss.extra_bytes = nil
    lingering_extras[miss] = nil
    if not miss.reservation then return end
    space.release(miss.reservation, is_kept)
    miss.reservation = nil
    manager.tell_of_room()
end

local function own_copy(miss)
    local copy = copies.read(copies.path(miss.zone, miss.key))
    return copy and copy.headers["x-cw-fetch"] == miss.lock.id and copy or nil
end

local function remove_now(miss, copy)
    -- Where nginx itself evicts, it would log each file that it doesn't find.
    if copy and not (manager.is_running() or miss.is_pin) then
        copies.void(copy)
    elseif copy then
        os.remove(copy.path)
        manager.gone(miss.key)  -- It may have taken a stale copy's place, or been found by an audit.
    end
    cache_lock.release(miss.lock)
    release(miss, false)
end

local function oldest_lingering_extra()
    local oldest = nil
    for miss, ended in pairs(lingering_extras) do
        if not oldest or ended < lingering_extras[oldest] then oldest = miss end
    end
    return oldest
end

-- A crowd gets its file even in a pool that is full, as far as the hot part's size goes.
local function take_extra_room(miss, bytes)
    local most = deployment.pools[deployment.hot_pool] / ngx.worker.count()
    while extra_bytes >= most and next(lingering_extras) do
        local oldest = oldest_lingering_extra()
        remove_now(oldest, own_copy(oldest))
    end
    if extra_bytes >= most then return false end
    extra_bytes = extra_bytes + bytes
    miss.extra_bytes = bytes
    return true
end

local function take_room(miss, bytes, is_awaited)
    local pool = pool_of(miss)
    if not miss.why_unkept then
        if not manager.is_behind() and space.is_open(pool, miss.zone) then return reserve(miss, bytes) end
        miss.why_unkept = "space"
    elseif space.fits(pool, miss.zone, bytes) then
        return reserve(miss, bytes)
    end
    return is_awaited and take_extra_room(miss, bytes)
end

-- Waits a moment for room, before a miss is fetched. Nothing can wait once its response has begun.
function keeping.await_room(miss)
    if miss.lock and is_indexed(miss) and not space.is_open(pool_of(miss), miss.zone) then manager.await_room() end
end

-- Returns whether the file is to be written. If it isn't to stay, the miss has `why_unkept`.
function keeping.begin(miss, length)
    local bytes = space.on_disk(length or 0)
    miss.why_unkept = why_no_place(miss, bytes)
    if ngx.status == ngx.HTTP_NOT_MODIFIED then return true end
    local is_awaited = miss.is_brief or crowd.is_waiting_for(miss)
    if miss.why_unkept and not (is_awaited or is_worth_a_guess(miss, length)) then return false end
    if not zones.can_take(miss.zone, miss.key, bytes) then
        miss.why_unkept = "disk"
        return false
    end
    if not is_indexed(miss) then return true end
    local has_room = take_room(miss, bytes, is_awaited)
    manager.tell_of_room()
    return has_room
end

-- Takes more room for a body that came with no length, as it grows.
function keeping.grow(miss)
    local lacking = miss.reservation and space.on_disk(miss.received) - miss.reservation.bytes or 0
    if lacking < STEP_OF_UNKNOWN_LENGTH then return end
    space.extend(miss.reservation, lacking)
    manager.tell_of_room()
end

local function after(delay, step)
    local is_set, why_not = ngx.timer.at(ngx.worker.exiting() and 0 or delay, step)
    if not is_set then log.failure("a stored file isn't seen to", why_not) end
end

-- Calls `step` with the copy, once nginx has moved it into place, or with nil if it never does.
local function when_in_place(miss, pause, step)
    after(pause, function(is_exiting)
        local copy = own_copy(miss)
        if copy or pause >= LONGEST_PAUSE or is_exiting or ngx.worker.exiting() then return step(copy) end
        when_in_place(miss, 2 * pause, step)
    end)
end

local function remove(miss, length)
    local seconds = miss.slice_at and not miss.is_brief and SECONDS_FOR_A_CROWDS_SLICE or SECONDS_FOR_A_CROWD
    local is_wanted = is_of_a_download(miss, length) or crowd.is_waiting_for(miss) and miss.location ~= "part"
    local lingers = (is_wanted or miss.is_brief) and miss.why_unkept ~= "purged"
    if lingers then cache_lock.linger(miss.lock, seconds) end
    if lingers and miss.extra_bytes then lingering_extras[miss] = ngx.now() end
    when_in_place(miss, lingers and seconds or FIRST_PAUSE, function(copy) remove_now(miss, copy) end)
end

-- nginx cuts ranges only from a copy that states its length.
local function state_length(miss, length)
    when_in_place(miss, FIRST_PAUSE, function(copy)
        if not copy then return end
        copy.headers["transfer-encoding"] = nil
        copy.headers["content-length"] = ("%.0f"):format(length)
        copy.spelling["content-length"] = "Content-Length"
        copies.rewrite_headers(copy, copy.headers, "x-cw-born")
    end)
end

-- A cooperating manager may remove the file at once, so a crowd is given time to open it.
local function offer(miss, length)
    local served_by = (ngx.var.upstream_http_x_cachewright_from or ""):match("%-(.+)") or ""
    local disk = deployment.zones[miss.zone].disk
    local offered = miss.is_hot and "hot" or miss.offer or "renewed"
    local function tell()
        local ttl = miss.expires and miss.expires - ngx.time() or ""
        manager.stored(disk, offered, length, ttl, served_by, miss.began, miss.key)
        release(miss, true)
    end
    if not (manager.is_cooperating() and crowd.is_waiting_for(miss)) then return tell() end
    cache_lock.linger(miss.lock, SECONDS_FOR_A_CROWD)
    return after(SECONDS_FOR_A_CROWD, tell)
end

-- Keeps or removes the file of a miss that has ended well. `length` is its body's.
function keeping.settle(miss, length)
    if cache_lock.is_cancelled(miss.lock) then miss.why_unkept = "purged" end
    miss.why_unkept = miss.why_unkept or why_no_place(miss, space.on_disk(length))
    if miss.why_unkept then return remove(miss, length) end
    local is_whole = miss.key == miss.file_key and ngx.status == ngx.HTTP_OK
    if is_whole and miss.received then state_length(miss, length) end
    if is_whole then slices.remove_beside_whole(miss.zone, miss.key, length) end
    if is_indexed(miss) then offer(miss, length) end
end

-- Gives back the room of a miss that has stored nothing.
function keeping.abandon(miss)
    release(miss, false)
end

return keeping
