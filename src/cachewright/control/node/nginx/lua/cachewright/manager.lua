-- Talking to this cache's manager, in lines of fields with tabs between. The key comes last.
--   hits    COUNT KEY                                   a copy was used, so often by this site's viewers
--   stored  DISK OFFER LENGTH TTL SERVED_BY BEGAN KEY   a file is on a disk, for the manager to admit or remove
--   gone    KEY                                         Lua has removed a file
--   room    WORKER POOL DISK WRITING                    answered with the free bytes of the POOL and the DISK
--   miss    RELAY_PLAN PINNED_AT KEY                    answered with STEP TARGET RELAY_PLAN OFFER
-- Only a miss waits, and not for long.

local log = require "cachewright.log"
local options = require("cachewright.deployment").manager
local space = require "cachewright.space"

local manager = {}

local SOCKET, POOL_SIZE = "unix:manager.sock", 32
local MOST_UNSENT = 20000
local PAUSE_AFTER_FAILURE = 0.5
local NEWS_TIMEOUT_MS, MESSAGE_TIMEOUT_MS = 2000, 5000
local TELLING_DELAY = 0.001  -- On a busy cache, the next question takes the news along.
local REPEAT_SECONDS = 1
local LONG_MESSAGE = 1024 * 1024

local notes = ngx.shared.cachewright_notes
local unsent = {}
local flush_at
local is_flushing = false
local is_repeating = false
local paused_until = 0
local hits = {}  -- Counted by key, since a live channel's viewers all ask for the same few.
local hit_keys = 0

-- Whether there is one. Without an agent, nginx itself evicts.
function manager.is_running()
    return options ~= nil
end

function manager.is_cooperating()
    return options ~= nil and options.cooperates
end

-- Whether it has been told so little of late that no more can wait to be told.
function manager.is_behind()
    return #unsent >= MOST_UNSENT
end

-- Whether some worker may have news of files that it couldn't send, and hasn't yet tried again.
function manager.was_away()
    return notes:get("manager away") ~= nil
end

-- Sends text to a socket. Returns that many lines of its answer, or nil if anything fails.
local function send(path, text, timeout_ms, count)
    local socket = ngx.socket.tcp()
    socket:settimeouts(timeout_ms / 4, timeout_ms / 4, timeout_ms)
    local answers = {}
    local result, why_not = socket:connect(path)
    if result then result, why_not = socket:send(text) end
    if not result and path == SOCKET then notes:set("manager away", true, 2 * PAUSE_AFTER_FAILURE) end
    while result and #answers < count do
        result, why_not = socket:receive()
        answers[#answers + 1] = result
    end
    if not result then return log.failure(path .. " doesn't answer", why_not) end
    socket:setkeepalive(0, POOL_SIZE)
    return answers
end

local function take_hits()
    local lines = {}
    for key, count in pairs(hits) do lines[#lines + 1] = "hits\t" .. count .. "\t" .. key .. "\n" end
    if hit_keys > 0 then hits = {} end
    hit_keys = 0
    return lines
end

local flush_within

-- Sends all its news, and then any `question`, whose answer it returns. News of files is kept until it is taken.
local function exchange(timeout_ms, question)
    local of_files = unsent
    local of_room = space.take_questions()
    local lines = { take_hits(), of_files }
    if not (question or of_room[1] or of_files[1] or lines[1][1]) then return nil end
    unsent = {}
    for _, each in ipairs(of_room) do lines[#lines + 1] = each.line end
    lines[#lines + 1] = question
    local answers = send(SOCKET, lines, timeout_ms, #of_room + (question and 1 or 0))
    for place, each in ipairs(of_room) do space.take_answer(each, answers and answers[place]) end
    if answers then return answers[#of_room + 1] end
    for _, line in ipairs(unsent) do of_files[#of_files + 1] = line end
    unsent = of_files
    paused_until = ngx.now() + PAUSE_AFTER_FAILURE
    if not ngx.worker.exiting() then flush_within(PAUSE_AFTER_FAILURE) end
end

local function flush()
    flush_at = nil
    if is_flushing and not ngx.worker.exiting() then return flush_within(TELLING_DELAY) end
    is_flushing = true
    exchange(NEWS_TIMEOUT_MS)
    is_flushing = false
end

function flush_within(delay)
    local now = ngx.now()
    delay = math.max(delay, paused_until - now)
    if flush_at and flush_at <= now + delay and flush_at > now - 1 then return end
    flush_at = now + delay
    ngx.timer.at(ngx.worker.exiting() and 0 or delay, flush)
end

local function repeat_news(is_exiting)
    is_repeating = not is_exiting and space.repeat_news() and ngx.timer.at(REPEAT_SECONDS, repeat_news)
    if is_repeating then flush_within(0) end
end

-- Has the manager hear soon of a change in what is being written.
function manager.tell_of_room()
    flush_within(TELLING_DELAY)
    is_repeating = is_repeating or ngx.timer.at(REPEAT_SECONDS, repeat_news)
end

-- `count` is 1 for a viewer of this site, and else 0.
function manager.hit(key, count)
    if hits[key] then
        hits[key] = hits[key] + count
    elseif hit_keys < MOST_UNSENT then
        hits[key] = count
        hit_keys = hit_keys + 1
    end
    flush_within(options.hits_flush)
end

local function tell(...)
    unsent[#unsent + 1] = table.concat({ ... }, "\t") .. "\n"
    flush_within(TELLING_DELAY)
end

function manager.stored(disk, offer, length, ttl, served_by, began, key)
    tell("stored", disk, offer, ("%.0f"):format(length), ttl, served_by, began, key)
end

function manager.gone(key)
    if options and not manager.is_behind() then tell("gone", key) end
end

-- Waits a moment for the manager to make room.
function manager.await_room()
    if ngx.now() >= paused_until then exchange(options.timeout_ms) end
end

-- Returns the manager's verdict on a miss, or nil if it is slow or dead.
function manager.ask(relay_plan, pinned_at, key)
    if ngx.now() < paused_until then return nil end
    local answer = exchange(options.timeout_ms, { "miss\t", relay_plan, "\t", pinned_at or "", "\t", key, "\n" })
    if not answer then return nil end
    local step, target, onward, offer = answer:match("^(.-)\t(.-)\t(.-)\t(.-)$")
    return { step = step, target = target, relay_plan = onward, offer = offer ~= "" and offer or nil }
end

local function hand_over()
    ngx.req.read_body()
    local body = ngx.req.get_body_data() or ""
    local path = "unix:" .. ngx.var.uri:sub(2) .. ".sock"
    return send(path, { "message\t", #body, "\n", body }, MESSAGE_TIMEOUT_MS, 1), #body
end

-- Hands another cache's message to the socket that its path names.
function manager.deliver()
    local answers, length = hand_over()
    if length > LONG_MESSAGE then collectgarbage() end  -- Or a worker would keep many snapshots' worth of memory.
    if not answers then return ngx.exit(ngx.HTTP_BAD_GATEWAY) end
    return ngx.exit(answers[1] == "taken" and ngx.HTTP_NO_CONTENT or ngx.HTTP_FORBIDDEN)
end

return manager
