-- What the plan and the purges say of a copy. They are in nginx's maps, whose memory the workers share.

local deployment = require "cachewright.deployment"

local plan = {}

local var = ngx.var

local function look_up(name)
    if deployment.has_purges and var.cw_purging_prefix ~= "" then return "pass" end
    if not deployment.has_titles then return "" end
    var.cw_path = name.path
    return var.cw_planned
end

function plan.is_purging(name)
    return deployment.has_purges and look_up(name) == "pass"
end

-- Returns `pin` if it is pinned here, the upstream of the peers that pin it, `pass` while it is purged, or else "".
function plan.route(name)
    local route = look_up(name)
    if route == "" or route == "pass" then return route end
    local is_unpinnable = name.page_origin or deployment.naming.forbids_pins and var.cw_unpinnable ~= ""
    return is_unpinnable and "" or route
end

return plan
