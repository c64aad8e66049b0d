-- Interim (1xx) responses. nginx takes one for the final response, and what follows for its body, or for the answer to
-- the connection's next request. So a fetch that meets one is given up, and made again through the tunnel.

local log = require "cachewright.log"

local interim = {}

local AVOID_POOL_SECONDS = 600  -- Longer than nginx keeps an idle connection.

-- By upstream. Each worker has its own, as it has its own idle connections.
local avoid_pool_until = {}

-- `server` is an origin, or an auth_url's service.
function interim.is_pool_suspect(server)
    return ngx.now() < (avoid_pool_until[server.upstream] or 0)
end

-- Whether to ask an origin through the tunnel from the start. What can't be sent twice must be.
function interim.needs_tunnel(origin)
    return interim.is_pool_suspect(origin) or ngx.var.cw_is_repeatable == ""
end

-- Whether this server's response may not be the answer to this request. nginx can return a connection to the pool with
-- its final response still to come, and a request whose first connection failed takes another from there.
function interim.spoils(server)
    if ngx.status < 200 then
        avoid_pool_until[server.upstream] = ngx.now() + AVOID_POOL_SECONDS
        return true
    end
    return interim.is_pool_suspect(server) and (ngx.var.upstream_addr or ""):find(",") ~= nil
end

function interim.is_out_of_step(miss)
    if miss.source == "origin" then return interim.spoils(miss.origin) end
    return ngx.status < 200
end

function interim.note(miss)
    log.failure("a fetch for " .. miss.host.name .. " is made again", "an interim response from the " .. miss.source)
end

return interim
