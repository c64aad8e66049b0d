-- The origin's errors, on their way through other caches. nginx falls back from a cache by the status alone, and would
-- ask the origin again. So a cache sends such an error as WRAPPED, with the true status in a header.

local log = require "cachewright.log"
local set_of = require("cachewright.tables").set_of
local sources = require "cachewright.sources"

local relayed_errors = {}

local var = ngx.var
local WRAPPED = 597
local FALLEN_BACK_FROM = set_of { 403, 404, 421, 425, 498, 500, 502, 503, 504, WRAPPED }

-- In the fetch server: restores the status, and marks an error as the origin's. It is not if the origin couldn't be
-- reached, since another cache may have a way there.
function relayed_errors.receive(miss)
    if ngx.status < 400 then return end
    local is_from_origin = sources.is_origin(miss)
    local wrapped = not is_from_origin and ngx.status == WRAPPED and tonumber(var.upstream_http_x_cachewright_status)
    if wrapped then ngx.status = wrapped end
    local was_reached = is_from_origin and (var.upstream_connect_time or ""):find("%d")
    if wrapped or was_reached then ngx.header["X-Cw-Origin-Error"] = "1" end
    if is_from_origin and not (var.upstream_header_time or ""):find("%d") then
        log.failure("the origin of " .. miss.host.name .. " failed", was_reached and "no response" or "no connection")
    end
end

-- To another cache, if that says it understands: one of an earlier release doesn't.
function relayed_errors.send()
    if not (FALLEN_BACK_FROM[ngx.status] and var.upstream_http_x_cw_origin_error) then return end
    if not var.http_x_cachewright_unwraps then return end
    ngx.header["X-Cachewright-Status"] = ngx.status
    ngx.status = WRAPPED
end

return relayed_errors
