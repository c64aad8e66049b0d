-- The Cache-Status header (RFC 9211), and the id by which a miss is found in the logs.

local server = require("cachewright.deployment").server
local joined = require("cachewright.tables").joined

local cache_status = {}

local var = ngx.var
local NAME = server:find("^%a") and server or '"' .. server .. '"'  -- A token can't begin with a digit.
local HIT = NAME .. "; hit"
local BY_LOOKUP = {
    MISS = "uri-miss",
    EXPIRED = "stale",
    REVALIDATED = "stale; fwd-status=304",
    STALE = "stale; detail=stale-if-error",
}

local function of_a_miss(lookup)
    local bypass = var.cw_request_bypass
    local forwarded = NAME .. "; fwd=" .. (BY_LOOKUP[lookup] or bypass == "method" and "method" or "bypass")
    if lookup == "REVALIDATED" or lookup == "STALE" then return forwarded end
    local outcome = var.upstream_http_x_cw_outcome
    if outcome == "collapsed" then return forwarded .. "; collapsed" end
    if outcome then return forwarded .. "; detail=" .. outcome end
    return var.upstream_http_x_cw_fetch and not var.upstream_http_x_cw_discard and forwarded .. "; stored" or forwarded
end

-- What other caches said when a copy was stored isn't true of a hit, so only a miss keeps their part.
function cache_status.send(lookup)
    if lookup == "HIT" then
        ngx.header["Cache-Status"] = HIT
    elseif var.upstream_addr then
        local upstream = lookup ~= "STALE" and joined(ngx.header["Cache-Status"])
        ngx.header["Cache-Status"] = (upstream and upstream .. ", " or "") .. of_a_miss(lookup)
        ngx.header["X-Request-ID"] = var.cw_request_id
    end
end

return cache_status
