-- Which of a host's origins a miss asks, and what it sends there. Each try enters one of the fetch server's locations
-- for origins, and that calls `address`.

local counters = require "cachewright.counters"
local interim = require "cachewright.interim"
local log = require "cachewright.log"
local passed_headers = require "cachewright.passed_headers"
local signatures = require "cachewright.signatures"

local origins = {}

local var = ngx.var
local health = ngx.shared.cachewright_origins
local SECONDS_BETWEEN_TRIALS = 5  -- Of an origin that is down. One request finds out for all.
local DOWN_SECONDS = 600
local TO_FOLLOW, TO_ASK_AGAIN = 493, 498  -- As in the fetch server's error_page.
local OF_ONE_FILE = "500"  -- This failure says nothing of the origin's other files.

-- Whether the request's path may lead out of the origin's folder, or have a bucket list its files.
function origins.is_out_of_bounds(host)
    if not host.is_confined then return false end
    local path = signatures.origins_target(host):match("^[^?]*")
    return not signatures.is_plain_path(path) or host.s3 and path:sub(-1) == "/"
end

local function is_down(origin)
    return health:get("down " .. origin.id)
end

-- Whether this request is the one to find out if an origin is back.
local function wins_trial(origin)
    return health:add("tried " .. origin.id, true, SECONDS_BETWEEN_TRIALS)
end

-- Returns a host's origins in the order of the table, but those that are down last.
local function in_order(host)
    if not host.origins[2] then return host.origins end
    local order = {}
    local down = {}
    for _, origin in ipairs(host.origins) do
        local would_be_first = not order[1]
        local is_passed_over = is_down(origin) and not (would_be_first and wins_trial(origin))
        table.insert(is_passed_over and down or order, origin)
    end
    for _, origin in ipairs(down) do table.insert(order, origin) end
    return order
end

local function source_for(origin)
    return interim.needs_tunnel(origin) and "tunnel" or "origin"
end

-- Returns the location for a miss's try of this number. One with a backup gives up sooner, and on an error too.
local function location_of(miss, try)
    local origin = miss.origins[try]
    local has_backup = miss.origins[try + 1] and not miss.has_body
    return origin and "@" .. source_for(origin) .. (has_backup and "_with_backup" or "")
end

-- Returns the location for a miss's first try.
function origins.begin(miss)
    miss.origins = in_order(miss.host)
    miss.try = 0
    return location_of(miss, 1)
end

-- Gives a response up, from the header filter, and has the tunnel ask the same origin again, or the miss's `redirect`.
function origins.ask_through_tunnel(miss)
    if miss.origins then miss.try = miss.try - 1 else origins.begin(miss) end
    miss.origin = nil
    return ngx.exit(miss.redirect and TO_FOLLOW or TO_ASK_AGAIN)
end

local function note_failure(miss)
    local status = (var.upstream_header_time or ""):find("%d$") and var.upstream_status:match("%d+$")
    counters.count_fetch(miss.host, status and "5xx" or "none")
    local why = status and "it answered " .. status or "no answer"
    log.failure("the origin of " .. miss.origin.id .. " was passed over", why)
    if status == OF_ONE_FILE then return end
    health:set("down " .. miss.origin.id, true, DOWN_SECONDS)
    health:set("tried " .. miss.origin.id, true, SECONDS_BETWEEN_TRIALS)
end

-- Lists the host and the URL of each origin that a backup stands in for.
function origins.list_down()
    for _, key in ipairs(health:get_keys(0)) do
        if key:find("^down ") then ngx.say(key:sub(#"down " + 1)) end
    end
end

local function is_a_read()
    local method = ngx.req.get_method()
    return method == "GET" or method == "HEAD"
end

-- Only a read has the tenant's Authorization, or any viewer could write with it.
local function authorization(miss)
    local host = miss.host
    if not is_a_read() then return var.http_authorization end
    local is_the_caches_own = miss.route == "fill" or host.shares_bearer and not var.http_authorization
    return host.authorization or is_the_caches_own and host.fill_token or var.http_authorization
end

-- Takes the tenant's own headers off the request again.
local function withdraw_headers(host)
    for name in pairs(host.origin_headers or {}) do ngx.req.clear_header(name) end
end

local function address_own(miss, origin, source)
    local host = miss.host
    local target = origin.path .. signatures.origins_target(host)
    var.cw_authorization = authorization(miss)
    passed_headers.restore(host)
    for name in pairs(host.hides_signature and host.signature or {}) do ngx.req.clear_header(name) end
    for name, value in pairs(host.origin_headers or {}) do ngx.req.set_header(name, value) end
    if not (host.s3 and is_a_read()) then return target end
    local method = source == "tunnel" and "GET" or ngx.req.get_method()  -- The tunnel asks for a HEAD by GET.
    return package.loaded["cachewright.s3"].sign(host.s3, method, origin.host, target)
end

local function address_redirect(miss)
    var.cw_authorization = ""
    withdraw_headers(miss.host)
    for name in pairs(ngx.req.get_headers(0)) do
        if name == "cookie" or name:find("^x%-amz%-") then ngx.req.clear_header(name) end
    end
    return miss.redirect.target
end

-- Sets what a miss's next try is sent, and returns its upstream.
function origins.address(miss, source)
    if miss.origin then note_failure(miss) end
    miss.try = miss.try + 1
    local origin = miss.redirect or miss.origins[miss.try]
    miss.origin = origin
    miss.source = source
    miss.asked_at = ngx.now()
    miss.origin_target = miss.redirect and address_redirect(miss) or address_own(miss, origin, source)
    var.cw_origin_target = miss.origin_target
    var.cw_origin_host = origin.host
    var.cw_origin_name = origin.tls_name
    if miss.origins[miss.try + 1] then var.cw_backup = location_of(miss, miss.try + 1) end
    -- Some origins send a body after their answer to a HEAD. It would be read as the connection's next response.
    local is_used_once = (miss.is_head or source == "tunnel") and not miss.redirect
    return origin.upstream .. (is_used_once and "_once" or "")
end

-- Whether an object store has answered with something else than an object, which always has an ETag. If the viewer's
-- path is all that names the bucket, it can ask for a list of files or for the store's own settings.
function origins.is_no_object(miss)
    return miss.host.s3 and miss.origin.path == "" and ngx.status == ngx.HTTP_OK and not var.upstream_http_etag
end

-- Notes that the origin has answered.
function origins.finish(miss)
    withdraw_headers(miss.host)  -- A Vary is judged by the viewer's own.
    if miss.origins[2] and not miss.redirect and ngx.status < 500 then health:delete("down " .. miss.origin.id) end
end

return origins
