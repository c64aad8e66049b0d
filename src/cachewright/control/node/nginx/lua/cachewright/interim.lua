-- Interim (1xx) responses. nginx takes one for the final response, and what follows for its body, or for the answer to
-- the connection's next request. So a fetch that meets one is given up, and made again through the tunnel.

local log = require "cachewright.log"

local interim = {}

local TO_THE_TUNNEL = 498  -- As in the fetch server's error_page.
local AVOID_POOL_SECONDS = 600  -- Longer than nginx keeps an idle connection.

-- By host. Each worker has its own, as it has its own idle connections.
local avoid_pool_until = {}

local function is_pool_suspect(host)
    return ngx.now() < (avoid_pool_until[host.name] or 0)
end

-- Whether to ask the origin through the tunnel from the start. What can't be sent twice must be.
function interim.needs_tunnel(host)
    return is_pool_suspect(host) or ngx.var.cw_is_repeatable == ""
end

-- Whether this response may not be the answer to this request. nginx can return a connection to the pool with its final
-- response still to come, and a fetch whose first connection failed takes another from there.
function interim.is_out_of_step(miss)
    if ngx.status < 200 then return true end
    if miss.source ~= "origin" or not is_pool_suspect(miss.host) then return false end
    local addresses_tried = ngx.var.upstream_addr or ""
    return addresses_tried:find(",") ~= nil
end

-- Gives the response up, from the header filter.
function interim.ask_again(miss)
    log.failure("a fetch for " .. miss.host.name .. " is made again", "an interim response from the " .. miss.source)
    if miss.source == "origin" then avoid_pool_until[miss.host.name] = ngx.now() + AVOID_POOL_SECONDS end
    miss.source = "tunnel"
    return ngx.exit(TO_THE_TUNNEL)
end

return interim
