-- Whether a viewer may have a host's content. Each scheme is the module auth_NAME: a function of the host and the
-- request's name, which returns the status that refuses the request, or nil.

local deployment = require "cachewright.deployment"

local auth = {}

-- For auth_request, nginx itself asks the service before the lookup: Lua can't make a subrequest of an HTTP/2 request.
local schemes = { public = false, auth_request = false }
for _, host in pairs(deployment.hosts) do
    if schemes[host.auth] == nil then schemes[host.auth] = require("cachewright.auth_" .. host.auth) end
end

function auth.check(host, name)
    local check = schemes[host.auth]
    return check and check(host, name) or nil
end

return auth
