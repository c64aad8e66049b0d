-- Links with `md5` and `expires`. nginx's module of this name does the sums, anew each time that it is asked.

local var = ngx.var

return function(host, name)
    for _, secret in ipairs(host.secrets) do
        var.cw_signed = name.sent_path .. " " .. secret
        local verdict = var.secure_link
        if verdict == "0" then return 410 end
        if verdict == "1" then return nil end
    end
    return 403
end
