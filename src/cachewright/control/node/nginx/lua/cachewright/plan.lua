-- What the plan and the purges say of a copy. The plan is in a map of nginx's, whose memory the workers share.

local deployment = require "cachewright.deployment"
local naming = require "cachewright.naming"
local purges = require "cachewright.purges"

local plan = {}

local var = ngx.var

-- Returns `pin` if it is pinned here, the upstream of the peers that pin it, `pass` while it is purged, or else "".
function plan.route(host, name)
    if purges.phase(name.url) == "pass" then return "pass" end
    if not deployment.has_titles then return "" end
    var.cw_title = name.title or name.url
    local route = var.cw_planned
    if route == "" then return route end
    return name.variant == "" and naming.may_pin(host, name.path) and route or ""
end

return plan
