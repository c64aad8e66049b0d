-- Carries one request to the inner server `origin`, and its answer back less any interim responses. That server passes
-- on an interim response and then all that follows it, byte for byte, so the final one keeps its own framing.

local log = require "cachewright.log"

local tunnel = {}

local CHUNK = 64 * 1024
local LONGEST_HEADERS = 256 * 1024  -- Of the interim responses and the final one together.
local TIMEOUT_MS = 2 ^ 31 - 1  -- The fetch server has the timeouts, and closes its end.

local function request_head()
    local headers = ngx.req.get_headers(0, true)  -- As they are spelled.
    headers["Host"] = "origin"
    headers["Connection"] = "close"
    -- After an interim response to a HEAD, nginx would pass on nothing more. The fetch server leaves the body unread.
    local request_line = ngx.var.request:gsub("^HEAD ", "GET ")
    local lines = { request_line }
    for name, values in pairs(headers) do
        for _, value in ipairs(type(values) == "table" and values or { values }) do
            lines[#lines + 1] = name .. ": " .. value
        end
    end
    return table.concat(lines, "\r\n") .. "\r\n\r\n"
end

local function copy(source, target)
    local chunk = source:receiveany(CHUNK)
    while chunk and target:send(chunk) do chunk = source:receiveany(CHUNK) end
end

-- What has come so far of the final response; or nil, and why there is none.
local function skip_interim_responses(origin)
    local text = ""
    local start = 1
    while #text <= LONGEST_HEADERS do
        local _, head_end = text:find("\n\r?\n", start)
        if head_end then
            local status = tonumber(text:match("^HTTP/1%.%d +([1-9]%d%d)%s", start))
            if not status or status == 101 then return nil, "what came is no HTTP response" end
            if status >= 200 then return text:sub(start) end
            start = head_end + 1
        else
            local chunk, why_not = origin:receiveany(CHUNK)
            if not chunk then return nil, why_not end
            text = text .. chunk
        end
    end
    return nil, "the headers are too long"
end

local function refuse(fetcher, why)
    log.failure("no final response from the origin of " .. ngx.var.cw_host, why)
    fetcher:send("HTTP/1.1 502 Bad Gateway\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")
end

local function pass_response(origin, fetcher)
    local beginning, why_not = skip_interim_responses(origin)
    if not beginning then return refuse(fetcher, why_not) end
    if fetcher:send(beginning) then copy(origin, fetcher) end
end

-- An origin may answer before it has the whole body, so only the fetch server's leaving ends this.
local function pass_request_body(fetcher, origin)
    local chunk = fetcher:receiveany(CHUNK)
    while chunk do
        origin:send(chunk)
        chunk = fetcher:receiveany(CHUNK)
    end
end

function tunnel.carry()
    local head = request_head()
    local fetcher = assert(ngx.req.socket(true))
    local origin = ngx.socket.tcp()
    fetcher:settimeout(TIMEOUT_MS)
    origin:settimeout(TIMEOUT_MS)
    local is_connected, why_not = origin:connect(ngx.var.server_addr, tonumber(ngx.var.server_port))
    if not is_connected then return refuse(fetcher, why_not) end
    origin:send(head)
    local upload = ngx.thread.spawn(pass_request_body, fetcher, origin)
    local download = ngx.thread.spawn(pass_response, origin, fetcher)
    ngx.thread.wait(upload, download)
    return ngx.exit(ngx.OK)
end

return tunnel
