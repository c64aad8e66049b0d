-- Answers for the origin on cross-origin requests, for a host that has a policy.

local cors = {}

local var = ngx.var
local header = ngx.header

function cors.is_preflight(host)
    return host.cors and ngx.req.get_method() == "OPTIONS" and (var.http_access_control_request_method or "") ~= ""
end

-- Puts the policy's headers in the place of the origin's.
function cors.apply(host)
    local is_open = host.cors["*"]
    local page = not is_open and var.http_origin
    local is_listed = page and host.cors[page:lower()]
    header["Access-Control-Allow-Origin"] = is_open and "*" or is_listed and page:lower() or nil
    header["Access-Control-Allow-Credentials"] = is_listed and "true" or nil
    header["Access-Control-Expose-Headers"] = "Accept-Ranges, Age, Content-Range, Date, ETag"
    if not is_open then header["Vary"] = "Origin" end  -- nginx adds the origin's own afterwards.
    if not cors.is_preflight(host) then return end  -- A browser reads the rest nowhere else.
    header["Access-Control-Allow-Methods"] = "GET, HEAD, OPTIONS"
    header["Access-Control-Allow-Headers"] = var.http_access_control_request_headers
    header["Access-Control-Max-Age"] = "86400"
end

return cors
