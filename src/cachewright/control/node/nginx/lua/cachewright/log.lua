-- Writes to nginx's error log. ngx.log would add the viewer's address, and the URL with any token in it.

local log = {}

local IN_A_REQUEST = { set = true, rewrite = true, content = true, header_filter = true, log = true }
local logged_at = {}

-- Logs what failed and why, at most once a second for each `what`. Neither may hold anything of a viewer's.
function log.failure(what, why)
    if logged_at[what] == ngx.time() then return end
    logged_at[what] = ngx.time()
    local id = IN_A_REQUEST[ngx.get_phase()] and ngx.var.cw_request_id
    local line = ("%s [error] %d: %s: %s"):format(os.date("%Y/%m/%d %H:%M:%S"), ngx.worker.pid(), what, why)
    io.stderr:write(line .. (id and ", request: " .. id or "") .. "\n")
end

return log
