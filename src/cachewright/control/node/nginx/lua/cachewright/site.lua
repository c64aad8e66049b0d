-- Several servers as one cache. Each file belongs to one, as in protocol/sharing.py; the others pass requests on.

local deployment = require "cachewright.deployment"

local site = {}

local shared = ngx.shared.cachewright_site
local DOWN_SECONDS = 5
-- A file that one server is asked for this often is kept there too, for as long as that goes on.
local HOT_REQUESTS, HOT_SECONDS = 10, 2

-- Returns the label of the server to ask, or nil for this one.
function site.owner(url)
    if not deployment.site_servers then return nil end
    local owner = nil
    local highest = ""
    for _, server in ipairs(deployment.site_servers) do
        local score = ngx.md5(server.name .. " " .. url)
        if score > highest and not shared:get("down " .. server.label) then owner, highest = server.label, score end
    end
    return owner ~= deployment.server and owner or nil
end

function site.mark_down(label)
    shared:set("down " .. label, true, DOWN_SECONDS)
end

function site.is_hot(key)
    return (shared:incr(key, 1, 0, HOT_SECONDS) or 0) > HOT_REQUESTS
end

return site
