-- Talking to this cache's manager, in lines of fields with tabs between. The key comes last.
--   hits    COUNT KEY                        clients were served from the reactive part
--   stored  OFFER LENGTH TTL SERVED_BY KEY   a file is on the disk, for the manager to admit or remove
--   miss    ERRAND PINNED_AT KEY             answered with STEP TARGET ERRAND OFFER
-- Only a miss waits, and not for long.

local manager = {}

local SOCKET, POOL_SIZE = "unix:manager.sock", 32
local MOST_UNSENT = 20000
local PAUSE_AFTER_FAILURE = 0.5
local MESSAGE_PATIENCE_MS = 5000

local options
local unsent, flush_at, paused_until = {}, nil, 0
local hits, hit_keys = {}, 0  -- Counted by key, since a live channel's viewers all ask for the same few.

function manager.configure(given)
    options = given
end

function manager.is_running()
    return options ~= nil
end

local function send(text, patience, path)
    local socket = ngx.socket.tcp()
    socket:settimeouts(patience / 4, patience / 4, patience)
    return socket:connect(path or SOCKET) and socket:send(text) and socket
end

local function take_unsent()
    local lines = unsent
    for key, count in pairs(hits) do lines[#lines + 1] = "hits\t" .. count .. "\t" .. key .. "\n" end
    unsent, hits, hit_keys = {}, {}, 0
    return lines
end

local function flush()
    flush_at = nil
    local socket = (unsent[1] or hit_keys > 0) and send(take_unsent(), 1000)
    if socket then socket:setkeepalive(0, POOL_SIZE) end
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
        hits[key], hit_keys = 1, hit_keys + 1
    end
    flush_within(options.hits_flush)
end

function manager.stored(offer, length, ttl, served_by, key)
    if #unsent < MOST_UNSENT then
        unsent[#unsent + 1] = table.concat({ "stored", offer, length, ttl, served_by, key }, "\t") .. "\n"
    end
    flush_within(0)
end

-- nil if the manager is slow or dead.
function manager.ask(errand, pinned_at, key)
    if ngx.now() < paused_until then return nil end
    local socket = send({ take_unsent(), "miss\t", errand, "\t", pinned_at, "\t", key, "\n" }, options.patience)
    local answer = socket and socket:receive()
    if not answer then
        paused_until = ngx.now() + PAUSE_AFTER_FAILURE
        return nil
    end
    socket:setkeepalive(0, POOL_SIZE)
    local step, target, onward, offer = answer:match("^(.-)\t(.-)\t(.-)\t(.-)$")
    return { step = step, target = target, errand = onward, offer = offer }
end

-- Hands another cache's message to the socket that its path names.
function manager.deliver()
    ngx.req.read_body()
    local body, path = ngx.req.get_body_data() or "", "unix:" .. ngx.var.uri:sub(2) .. ".sock"
    local socket = send({ "message\t", #body, "\n", body }, MESSAGE_PATIENCE_MS, path)
    local answer = socket and socket:receive()
    if answer then socket:setkeepalive(0, POOL_SIZE) end
    return ngx.exit(answer == "taken" and ngx.HTTP_NO_CONTENT or answer and ngx.HTTP_FORBIDDEN or ngx.HTTP_BAD_GATEWAY)
end

return manager
