-- The inner server `authorise`, through which nginx asks a host's auth_url. It reads each answer to its end, so that
-- the connection can be kept, and remembers those that the service lets it.

local cache_control = require "cachewright.cache_control"
local hosts = require("cachewright.deployment").hosts
local interim = require "cachewright.interim"
local tables = require "cachewright.tables"

local auth_service = {}

local var = ngx.var
local answers = ngx.shared.cachewright_authorised
local LONGEST_KEPT = 3600
-- These differ from one request for a file to the next, and say nothing of who asks.
local FLEETING = tables.set_of {
    "if-modified-since", "if-none-match", "if-range", "x-request-id", "cmcd-object", "cmcd-request", "cmcd-status",
}

-- An answer is used again only for a request that the service couldn't tell from the first.
local function question(host)
    local lines = { host.auth_service.identity }
    for name, value in pairs(ngx.req.get_headers(0)) do
        if not FLEETING[name] then lines[#lines + 1] = name .. ":" .. tables.joined(value) end
    end
    table.sort(lines)
    return ngx.sha1_bin(var.http_x_cachewright_secret .. table.concat(lines, "\n"))
end

local function lifetime(headers)
    local control = cache_control.directives(headers["cache-control"])
    if control["no-store"] or control["no-cache"] or control.private or headers.vary == "*" then return 0 end
    local stated = tonumber(control["s-maxage"] or control["max-age"]) or 0
    return math.min(stated - (tonumber(headers.age) or 0), LONGEST_KEPT)
end

function auth_service.ask()
    local host = hosts[var.cw_host]
    if not (host and host.auth_service) then return ngx.exit(ngx.HTTP_FORBIDDEN) end
    local service = host.auth_service
    local asked = question(host)
    local known = answers:get(asked)
    if known then return ngx.exit(known) end
    var.cw_question = asked
    var.cw_upstream = service.upstream .. (interim.is_pool_suspect(service) and "_once" or "") .. service.path
    var.cw_origin_host = service.host
    var.cw_origin_name = service.tls_name
end

function auth_service.headers()
    local asked = var.cw_question
    var.cw_question = ""
    local service = asked ~= "" and hosts[var.cw_host].auth_service
    if service and interim.spoils(service) then return ngx.exit(ngx.HTTP_INTERNAL_SERVER_ERROR) end
    local is_passed = ngx.status >= 200 and ngx.status < 300
    local seconds = service and (is_passed or ngx.status == 403) and lifetime(ngx.resp.get_headers(0)) or 0
    if seconds >= 1 then answers:set(asked, is_passed and ngx.HTTP_NO_CONTENT or ngx.status, seconds) end
    ngx.header["Content-Length"] = 0  -- The server in front reads no body, and would close a connection that has one.
end

return auth_service
