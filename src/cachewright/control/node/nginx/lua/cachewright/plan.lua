-- What the plan and the purges say of a copy. They are in nginx's maps, whose memory the workers share.

local deployment = require "cachewright.deployment"
local naming = require "cachewright.naming"

local plan = {}

local var = ngx.var

local function look_up(name)
    if deployment.has_purges and var.cw_purging_prefix ~= "" then return "pass" end
    if not deployment.has_titles then return "" end
    var.cw_path = name.path
    return var.cw_planned
end

-- A purge takes a file however it is spelled, and the maps know it by its plain spelling too.
function plan.is_purging(name)
    if not deployment.has_purges then return false end
    if look_up(name) == "pass" then return true end
    local target = var.cw_target
    local plain_path, plain_target = naming.plain_spelling(target)
    if plain_target == target then return false end
    var.cw_target = plain_target
    local is_purging = look_up({ path = plain_path }) == "pass"
    var.cw_target = target
    return is_purging
end

-- Returns `pin` if it is pinned here, the upstream of the peers that pin it, `pass` while it is purged, or else "".
function plan.route(name)
    local route = look_up(name)
    if route == "" or route == "pass" then return route end
    local is_unpinnable = name.page_origin or deployment.naming.forbids_pins and var.cw_unpinnable ~= ""
    return is_unpinnable and "" or route
end

return plan
