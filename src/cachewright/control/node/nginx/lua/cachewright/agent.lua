-- What the agent asks of nginx, and the health that load balancers ask for.

local counters = require "cachewright.counters"
local deployment = require "cachewright.deployment"
local purges = require "cachewright.purges"
local runtime = require "cachewright.runtime"
local zones = require "cachewright.zones"

local agent = {}

local var = ngx.var

local function body()
    ngx.req.read_body()
    return ngx.req.get_body_data() or ""
end

function agent.set_runtime()
    local is_set, why_not = runtime.set(body())
    ngx.print(not is_set and why_not or purges.cancel_fetches() and "taken" or "busy")
end

function agent.why_unstored()
    ngx.print("because ", counters.why_unstored(body()) or "")
end

-- Returns the zone in which the pin of the request's URL is to be stored.
function agent.zone_of_pin()
    local url = var.cw_host .. var.request_uri
    return zones.for_file("pins", url, url) or "off"
end

function agent.zone_of_copy()
    local url = var.cw_host .. var.request_uri
    return zones.for_file(deployment.hosts[var.cw_host].part, url, url) or "off"
end

-- A disk that is full still serves its hits.
function agent.health()
    local fault = runtime.current().is_drained and "drained" or not zones.of_parts("pins")[1] and "no disk"
    ngx.status = fault and ngx.HTTP_SERVICE_UNAVAILABLE or ngx.HTTP_OK
    ngx.header["Content-Type"] = "text/plain"
    ngx.header["Content-Length"] = #(fault or "ok") + 1
    ngx.say(fault or "ok")
    return ngx.exit(ngx.HTTP_OK)
end

return agent
