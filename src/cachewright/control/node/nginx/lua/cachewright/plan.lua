-- What the plan and the purges say of a copy. The plan is in nginx's maps, whose memory the workers share.

local deployment = require "cachewright.deployment"
local purges = require "cachewright.purges"

local plan = {}

local var = ngx.var

-- Returns `pin` if it is pinned here, the upstream of the peers that pin it, `pass` while it is purged, or else "".
function plan.route(name)
    if purges.phase(name.url) == "pass" then return "pass" end
    if not deployment.has_titles then return "" end
    var.cw_path = name.path
    local route = var.cw_planned
    if route == "" then return route end
    local is_unpinnable = name.page_origin or deployment.naming.forbids_pins and var.cw_unpinnable ~= ""
    return is_unpinnable and "" or route
end

return plan
