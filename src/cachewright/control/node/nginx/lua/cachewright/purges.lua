-- The purges that are under way. A file that one names is in one of two phases:
--   pass    its copies here may not be gone yet, so it is neither looked up nor stored
--   direct  they are gone, but other caches' may not be, so it comes only from the origin

local cache_lock = require "cachewright.cache_lock"
local copies = require "cachewright.copies"
local manager = require "cachewright.manager"
local naming = require "cachewright.naming"
local runtime = require "cachewright.runtime"

local purges = {}

local SECONDS_TO_BEGIN_A_FILE = 1

local function stricter(one, other)
    return one == "pass" and one or other or one
end

local function phase_of_name(state, name)
    local phase = state.titles[name]
    for _, length in ipairs(state.prefix_lengths) do
        if length <= #name then phase = stricter(phase, state.prefixes[name:sub(1, length)]) end
    end
    return phase
end

local function phase_as_spelled(state, url)
    local phase = stricter(phase_of_name(state, url), phase_of_name(state, naming.title_of(url)))
    for regex, own in pairs(state.patterns[url:match("^[^/]*")] or {}) do
        local at, _, why_not = ngx.re.find(url, regex, "jo")
        if at or why_not then phase = stricter(phase, own) end
    end
    return phase
end

-- Returns the phase of a URL, however it is spelled, or nil if it isn't being purged.
function purges.phase(url)
    local state = runtime.current()
    if not state.has_purges then return nil end
    local plain = naming.plain_spelling(url)
    return stricter(phase_as_spelled(state, url), plain ~= url and phase_as_spelled(state, plain) or nil)
end

-- Returns whether its file is sure not to be put in place.
local function cancel(lock)
    local path = copies.path(lock.zone, lock.key)
    if lock.state == "lingering" then
        os.remove(path)
        return true
    end
    local unfinished = copies.unfinished(path)
    local is_writing = lock.state == "receiving" or lock.state == "unusable"
    if is_writing and not unfinished[1] and ngx.now() < lock.since + SECONDS_TO_BEGIN_A_FILE then return false end
    for _, each in ipairs(unfinished) do os.remove(each) end
    cache_lock.cancel(lock)
    return true
end

-- Keeps the fetches that began before a purge from storing its files after it. Their viewers are still served.
-- Returns whether that is done, and the manager knows of the files that were stored before.
function purges.cancel_fetches()
    if not runtime.current().has_purges then return true end
    local is_done = not manager.was_away()
    for _, lock in ipairs(cache_lock.all()) do
        if purges.phase(lock.key:match("^%S+")) == "pass" and not cancel(lock) then is_done = false end
    end
    return is_done
end

return purges
