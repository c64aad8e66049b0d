-- A host's pass_headers. nginx drops a viewer's forwarding headers at each hop, so they travel to the origin in one of
-- our own, as $cw_passed.

local joined = require("cachewright.tables").joined

local passed_headers = {}

local var = ngx.var

function passed_headers.take_from_viewer(host)
    local request = ngx.req.get_headers(0)
    local lines = {}
    for _, name in ipairs(host.pass_headers) do
        local value = joined(rawget(request, name))
        if value then lines[#lines + 1] = name .. "=" .. ngx.escape_uri(value) end
    end
    var.cw_passed = table.concat(lines, "&")
end

-- Returns what they add to a copy's key.
function passed_headers.variant(host)
    local passed = host.pass_headers and var.cw_passed or ""
    return passed == "" and "" or " passed=" .. ngx.encode_base64(ngx.sha1_bin(passed))
end

function passed_headers.restore(host)
    if not host.pass_headers then return end
    for name, value in var.cw_passed:gmatch("([^&=]+)=([^&]*)") do ngx.req.set_header(name, ngx.unescape_uri(value)) end
end

return passed_headers
