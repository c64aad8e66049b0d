-- Writes to nginx's error log. ngx.log would add the viewer's address, and the URL with any token in it.

local log = {}

local logged_at = {}

-- Logs what failed and why, at most once a second for each `what`. Neither may hold anything of a viewer's.
function log.failure(what, why)
    if logged_at[what] == ngx.time() then return end
    logged_at[what] = ngx.time()
    io.stderr:write(("%s [error] %d: %s: %s\n"):format(os.date("%Y/%m/%d %H:%M:%S"), ngx.worker.pid(), what, why))
end

return log
