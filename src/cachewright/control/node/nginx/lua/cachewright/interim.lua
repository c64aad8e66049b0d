-- Interim (1xx) responses. nginx takes one for the final response, and what follows for its body, or for the answer to
-- the connection's next request. So a fetch that meets one is given up, and made again through the tunnel.

local interim = {}

local TO_THE_TUNNEL = 498  -- As in the fetch server's error_page.
local AVOID_POOL_SECONDS = 600  -- Longer than nginx keeps an idle connection.

-- By upstream. Each worker has its own, as it has its own idle connections.
local avoid_pool_until = {}

local function is_pool_suspect()
    return ngx.now() < (avoid_pool_until[ngx.var.cw_upstream] or 0)
end

-- Before the origin is asked. What can't be sent twice goes through the tunnel from the start.
function interim.choose_connection()
    if is_pool_suspect() or ngx.var.cw_is_repeatable == "" then return ngx.exec("@tunnel") end
end

-- Whether this response may not be the answer to this request. nginx can return a connection to the pool with its final
-- response still to come, and a fetch whose first connection failed takes another from there.
function interim.is_out_of_step()
    if ngx.status < 200 then return true end
    if ngx.var.cw_asked ~= "origin" or not is_pool_suspect() then return false end
    local addresses_tried = ngx.var.upstream_addr or ""
    return addresses_tried:find(",") ~= nil
end

-- From the header filter.
function interim.ask_again()
    if ngx.var.cw_asked == "origin" then avoid_pool_until[ngx.var.cw_upstream] = ngx.now() + AVOID_POOL_SECONDS end
    return ngx.exit(TO_THE_TUNNEL)
end

return interim
