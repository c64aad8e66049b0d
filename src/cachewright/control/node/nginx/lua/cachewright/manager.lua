-- Talking to this cache's manager, in lines of fields with tabs between. The key comes last.
--   hits    COUNT KEY                        clients were served from the reactive part
--   stored  OFFER LENGTH TTL SERVED_BY KEY   a file is on the disk, for the manager to admit or remove
--   gone    KEY                              Lua has removed a file
--   miss    RELAY_PLAN PINNED_AT KEY         answered with STEP TARGET RELAY_PLAN OFFER
-- Only a miss waits, and not for long.

local log = require "cachewright.log"
local options = require("cachewright.deployment").manager

local manager = {}

local SOCKET, POOL_SIZE = "unix:manager.sock", 32
local MOST_UNSENT = 20000
local PAUSE_AFTER_FAILURE = 0.5
local MESSAGE_TIMEOUT_MS = 5000
local TELLING_DELAY = 0.001  -- On a busy cache, the next question takes the news along.

local unsent = {}
local flush_at
local paused_until = 0
local hits = {}  -- Counted by key, since a live channel's viewers all ask for the same few.
local hit_keys = 0

function manager.is_running()
    return options ~= nil
end

-- Sends text to a socket. Returns the line that answers it if one is `awaited`, or nil if anything fails.
local function send(path, text, timeout_ms, awaited)
    local socket = ngx.socket.tcp()
    socket:settimeouts(timeout_ms / 4, timeout_ms / 4, timeout_ms)
    local result, why_not = socket:connect(path)
    if result then result, why_not = socket:send(text) end
    if result and awaited then result, why_not = socket:receive() end
    if not result then return log.failure(path .. " doesn't answer", why_not) end
    socket:setkeepalive(0, POOL_SIZE)
    return result
end

local function take_unsent()
    local lines = unsent
    for key, count in pairs(hits) do lines[#lines + 1] = "hits\t" .. count .. "\t" .. key .. "\n" end
    unsent = {}
    hits = {}
    hit_keys = 0
    return lines
end

local function flush()
    flush_at = nil
    if unsent[1] or hit_keys > 0 then send(SOCKET, take_unsent(), 1000) end
end

local function flush_within(delay)
    if flush_at and flush_at <= ngx.now() + delay and flush_at > ngx.now() - 1 then return end
    flush_at = ngx.now() + delay
    ngx.timer.at(ngx.worker.exiting() and 0 or delay, flush)
end

function manager.hit(key)
    if hits[key] then
        hits[key] = hits[key] + 1
    elseif hit_keys < MOST_UNSENT then
        hits[key] = 1
        hit_keys = hit_keys + 1
    end
    flush_within(options.hits_flush)
end

local function tell(...)
    if #unsent < MOST_UNSENT then unsent[#unsent + 1] = table.concat({ ... }, "\t") .. "\n" end
    flush_within(TELLING_DELAY)
end

function manager.stored(offer, length, ttl, served_by, key)
    tell("stored", offer, length, ttl, served_by, key)
end

function manager.gone(key)
    if options then tell("gone", key) end
end

-- Returns the manager's verdict on a miss, or nil if it is slow or dead.
function manager.ask(relay_plan, pinned_at, key)
    if ngx.now() < paused_until then return nil end
    local lines = { take_unsent(), "miss\t", relay_plan, "\t", pinned_at or "", "\t", key, "\n" }
    local answer = send(SOCKET, lines, options.timeout_ms, true)
    if not answer then
        paused_until = ngx.now() + PAUSE_AFTER_FAILURE
        return nil
    end
    local step, target, onward, offer = answer:match("^(.-)\t(.-)\t(.-)\t(.-)$")
    return { step = step, target = target, relay_plan = onward, offer = offer ~= "" and offer or nil }
end

-- Hands another cache's message to the socket that its path names.
function manager.deliver()
    ngx.req.read_body()
    local body = ngx.req.get_body_data() or ""
    local path = "unix:" .. ngx.var.uri:sub(2) .. ".sock"
    local answer = send(path, { "message\t", #body, "\n", body }, MESSAGE_TIMEOUT_MS, true)
    return ngx.exit(answer == "taken" and ngx.HTTP_NO_CONTENT or answer and ngx.HTTP_FORBIDDEN or ngx.HTTP_BAD_GATEWAY)
end

return manager
