-- Whether a viewer may have a host's content. Each scheme returns the status that refuses the request, or nil.

local auth = {}

local var = ngx.var
local schemes = {}

function schemes.public() end

-- nginx's module of that name does the sums.
function schemes.secure_link(host, name)
    var.cw_signed = name.sent_path .. " " .. host.secret
    local verdict = var.secure_link
    if verdict == "0" then return 410 end
    if verdict ~= "1" then return 403 end
end

-- nginx itself asks the service, before the lookup: Lua can't make a subrequest of an HTTP/2 request.
function schemes.auth_request(host)
    var.cw_auth_url = host.auth_service.url
    var.cw_auth_host = host.auth_service.host
    var.cw_auth_name = host.auth_service.name
end

function auth.check(host, name)
    return schemes[host.auth](host, name)
end

return auth
